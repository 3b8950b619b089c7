"""Checkpoints: a container's changes to its image, and a pod's private Drives, kept as commits.

A checkpoint has named parts, each a tree in a Drive's format. Every call blocks, and any number of drafts
and restores may run at once, each in its own thread. Failures are `DriveError` or `OSError`.

For callers:

    shelf       where a namespace's checkpoints are; list and delete
    sources     `Overlay` and `Private`: what a part is taken from, and restored to
    taking      `Draft` and `Memo`
    restoring   `restore`

Inside:

    nodes, encoding, decoding   an overlay's changes in memory, and as rows
    capture, content, memo      reading an upper directory, and skipping files that have not changed
    plan, applying              deciding the steps of a restore, and taking them
    cursor, spares, attributes  moving through a user's tree, and what to leave alone there
    copying                     a Drive's commit, from one store to another
    survey, sink, paging        what a base already has, and storing the rest
    fetching                    many chunks in order, with few requests
    kernel                      the system calls that Python's library lacks

This is the only part of the engine that touches a user's tree on the host. It does so one name at a time,
from a directory's descriptor, and never follows a symlink.
"""
