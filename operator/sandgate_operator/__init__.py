"""The control plane: admission, reconcilers and the link to the node agents."""
