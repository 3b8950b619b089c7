"""The kinds that users write. crds/ is generated from these models."""
