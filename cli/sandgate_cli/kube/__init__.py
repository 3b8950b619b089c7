"""Talking to a Kubernetes API server, on the standard library.

The `kubernetes` package takes a second to load, whichever part is asked for. That is ten warm claims, and
would be paid for each press of Tab.
"""
