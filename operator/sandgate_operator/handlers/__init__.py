"""The kopf handlers, in a module for each kind: how it is admitted, and what a change to it means.

An event handler only adds keys to queues. A Sandbox depends on its template, Drives, pod and agent, and
a change to any of them must lead to the same reconcile, one at a time. `runner.py` starts kopf.
"""
