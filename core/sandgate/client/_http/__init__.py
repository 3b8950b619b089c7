"""Requests to the API server. Whatever goes wrong leaves here as a `sandgate.Error`."""
