"""Sandboxes: their life, their rules, who may enter, and the ways in that are not commands."""
