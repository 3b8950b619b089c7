"""Diffs, marks, undos and merges."""
