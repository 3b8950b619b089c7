"""Drives: their objects, and the public methods for their files."""
