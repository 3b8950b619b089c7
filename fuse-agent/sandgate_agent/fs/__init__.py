"""The FUSE server: requests, rule enforcement and audit records."""
