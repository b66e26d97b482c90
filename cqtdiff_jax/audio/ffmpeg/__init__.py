"""Compressed files and videos, which FFmpeg decodes and writes again."""
