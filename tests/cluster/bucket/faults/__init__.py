"""The fault suite. docs/local-cluster.md describes it."""
