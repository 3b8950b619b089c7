"""Talking to Kubernetes: requests, the cache that kopf fills, and the Lease."""
