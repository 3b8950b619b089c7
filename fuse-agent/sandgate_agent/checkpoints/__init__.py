"""Checkpoints: a container's changes to its image, and a pod's private Drives, kept as commits.

A checkpoint has named parts, each a tree in a Drive's format. Every call blocks, and any number of
checkpoints and restores may run at once, each in its own thread. Failures are `DriveError` or `OSError`.

    taking             `CheckpointBuilder`
    restoring          `restore`
    checkpoint_store   where a namespace's checkpoints are; list and delete
    host/              reading and writing a container's tree, as root
    transfer/          uploading and fetching only what the other side lacks
    model/             a container's changes in memory, and as rows
"""
