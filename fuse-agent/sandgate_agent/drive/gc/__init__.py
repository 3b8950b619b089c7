"""Garbage collection: deleting the packs that no commit reaches.

A *root* is a stored object that keeps a commit: a `head`, a snapshot, a checkpoint, a trash entry or a hold.

    collect         one round over a namespace
    roots           finding the roots
    marking         finding the packs that they reach
    private_store   when to collect a pod's private store
"""
