"""Supervised commands, over the routes of docs/reference/commands-api.md."""
