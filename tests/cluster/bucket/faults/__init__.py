"""The fault suite. docs/internals/local-cluster.md describes it."""
