"""A Sandbox: its template, its pod, what the agent is told, and its status."""
