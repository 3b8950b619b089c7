"""The Python client. Import its names from `sandgate`: whatever starts with an underscore here may change.

It is written as async code. `_sync.py` is generated from that, and runs it on an event loop of its own.
"""
