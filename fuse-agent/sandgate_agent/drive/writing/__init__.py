"""A Drive's writer."""
