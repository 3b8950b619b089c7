"""The tabs of a Sandbox's page."""
