"""The pods that the agent serves."""
