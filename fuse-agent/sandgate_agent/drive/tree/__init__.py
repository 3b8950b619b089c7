"""A Drive's present tree."""
