"""Drives in the store and their past commits. None of this needs an open Drive.

Every function blocks, and is safe to repeat or to race. Those for callers take the store first, as a URL or
an open one.

For callers:
    catalog     create a Drive, read and set its metadata, fence its writer, move it to the trash
    snapshots   take, describe, list, amend and delete
    forks       a new Drive from a snapshot, a Drive or the trash; and restore
    verify      read all of a Drive or a snapshot, and say what is wrong
    marks       the states of a Sandbox's Drives that an undo can go back to
    ancestry    the states that a fork has in common with other Drives
    changes     the paths that differ between two commits

Inside:
    gc_barrier         copying a commit safely while a collector is at work
    holds              keeping the commits that readers use from the collector
    checkpoint_slots   the object that keeps a checkpoint's commits from the collector
    invariants         what must be true of a commit's rows
"""
