"""A Drive's reconcile: its data in the store, its one writer, restores, verification and deletion."""
