"""Connections that a workspace makes for this machine, and the guard of what listens here."""
