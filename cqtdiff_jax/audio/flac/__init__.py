"""FLAC files, which are verified, read and patched frame by frame."""
