"""Sandgate's objects in the cluster: reading, writing and waiting for the operator."""
