"""Errors and options."""
