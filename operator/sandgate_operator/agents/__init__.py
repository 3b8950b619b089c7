"""The node agents: their DaemonSet, and the link to each."""
