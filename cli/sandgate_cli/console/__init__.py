"""The web console. It runs on this machine, with the rights of whoever started it."""
