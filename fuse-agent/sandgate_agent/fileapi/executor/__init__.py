"""Runs the steps of a file API request on an open Drive."""
