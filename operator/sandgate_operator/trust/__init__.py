"""Certificates and identity tokens, which the operator issues itself."""
