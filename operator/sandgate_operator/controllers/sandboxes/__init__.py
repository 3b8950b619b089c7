"""A Sandbox's reconcile: its template, its pod, its Assignment, its checkpoints and its status.

`reconcile.py` calls the other modules in order.
"""
