"""What every part of the engine shares.

errors    how an operation fails, and `WouldBlock`
options   which Drive to open, and how
"""
