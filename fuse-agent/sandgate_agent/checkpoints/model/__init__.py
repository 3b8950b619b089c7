"""A container's changes, in memory."""
