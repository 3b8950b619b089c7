"""The file API on a node."""
