"""Garbage collection: freeing the room of the blobs that no commit reaches.

A *root* is a stored object that keeps a commit: a `head`, a snapshot, a checkpoint, a trash entry or a hold.

    collect         the stages of collecting a namespace
    inventory       listing its objects
    roots           finding the roots
    marking         finding the blobs that they reach
    sweeping        deleting packs, and choosing those to repack
    repacking       storing a pack's live blobs again
    progress        what is known so far, on the node's disk
    parallel        many requests at once
    private_store   when to collect a pod's private store
"""
