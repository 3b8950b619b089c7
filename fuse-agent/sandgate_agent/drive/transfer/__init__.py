"""Moving blobs to and from the store."""
