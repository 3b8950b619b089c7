"""A Drive's past: copies of its commits, checking them, and deleting what none of them reaches.

Every function blocks, takes the store (a URL or an open one) first, and is safe to repeat or to race.

For callers:

    snapshots   take, describe, list, amend and delete
    forks       a new Drive from a snapshot, a Drive or the trash; and restore
    verify      read all of a Drive or a snapshot, and say what is wrong
    changes     the paths that differ between two commits
    collect     expire the trash, and delete packs that nothing reaches

Inside:

    rescue            a fenced writer's journal becomes a snapshot
    ledger            how a commit is copied safely while a collector is at work
    holds             the commits that readers are using
    checkpoint_slots  the object that makes a checkpoint, or a draft of one, a root
    roots, marking    where a collector starts, and what it reaches
    reading           blobs straight from the store
    invariants        what must be true of a commit's rows
"""
