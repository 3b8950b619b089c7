"""A Sandbox's life and its commands, one module for each command."""
