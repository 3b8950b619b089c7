"""A pod's containers."""
