"""File-system operations."""
