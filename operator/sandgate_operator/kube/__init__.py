"""Talking to Kubernetes: requests, the cache that kopf's handlers fill, Events, and the Lease."""
