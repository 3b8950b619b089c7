"""One level-triggered reconcile per kind: gather facts, ask for a decision, apply it."""
