"""A Drive: its record in the store, its one writer, restores, checks and deletion."""
