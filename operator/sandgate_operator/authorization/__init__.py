"""Checks of a user's rights that admission, the controllers and the data API have in common."""
