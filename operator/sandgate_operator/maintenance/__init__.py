"""Periodic work for the whole installation: the agents' DaemonSets, and deleting what has expired."""
