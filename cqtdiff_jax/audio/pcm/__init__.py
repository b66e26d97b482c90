"""Uncompressed files: WAV, Wave64, AIFF, CAF and AU. They are read in place, and patched in a copy."""
