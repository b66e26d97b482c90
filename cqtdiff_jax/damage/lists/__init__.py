"""Damage that people or other programs have listed."""
