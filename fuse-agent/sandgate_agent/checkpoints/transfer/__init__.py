"""Moving a checkpoint to and from the store."""
