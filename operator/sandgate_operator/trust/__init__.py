"""The certificates and identity tokens that the operator issues, and the rotation of their keys."""
