"""The node agents: their DaemonSets, the connection to each, and the requests that they are sent."""
