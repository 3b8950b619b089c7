"""One module for each command, or a folder for a group."""
