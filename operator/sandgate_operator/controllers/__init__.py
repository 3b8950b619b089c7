"""One reconcile for each kind. It reads the present state, asks `sandgate` for a decision, and applies it."""
