"""The drive engine: a POSIX tree, journalled on the node and published to an object store.

It knows neither FUSE nor Kubernetes, and only `checkpoints` touches a user's tree on the host.
docs/internals/storage-format.md describes what it writes, and why in that order.

For callers:

    opening    `open_drive`; `inherit` and `recover` for what a dead worker has left
    options    `Options`: which Drive, and how to open it
    api        `Drive`: every file-system operation, by inode number
    rows       `Inode`, `ROOT` and the limits
    reports    what listings, `statfs`, `status` and a reader's `advance` return
    errors     `DriveError`, which carries an errno, and `WouldBlock`
    blocking   the same operations for callers that can simply wait
    catalog    create a Drive, read and set its record, fence its writer, move it to the trash
    history    snapshots, forks, restore, verify and the collection of garbage
    checkpoints   a container's changes to its image, and a pod's private Drives: take and restore

Inside:

    names, contents, drafts           decide what an operation changes, and change nothing
    view, layer, extents              unpublished changes, laid over a commit
    attaching, writer, follower       a writer's and a reader's state, and the thread of each
    local/                            the journal, and sharing the node's disk
    publisher, commits                from a frozen layer to a commit
    head, ownership, cell             a Drive's one changing object, and who may change it
    tree, rewrite, pages              the copy-on-write page tree
    packs, blobs, cache               immutable objects, and reading them through the node's cache
    uploads, readahead                packs sent side by side, and fetched before they are asked for
    backends/                         the object store
    envelope, disk                    version stamps and checksums; flushing and locking
    herald                            telling the host that the status has changed
    heap                              keeping the C library from hoarding freed packs

Threading. One thread, the one that answers FUSE, drives a `Drive`. Its methods are synchronous and
never wait for the store or for a disk flush. One that would have to raises `WouldBlock` before it has
changed anything: run `wait()` in another thread, then repeat the call, along with any check that
depended on the tree. `Drive.fsync` returns its `WouldBlock` instead, and is not repeated. Each method is
atomic, so an occasional call from another thread (`status`, `configure`, `advance`) is safe.

`opening`, `Drive.close`, `WouldBlock.wait` and all of `catalog`, `history` and `checkpoints`
do block. Keep them off the thread that answers FUSE. An open Drive has one background thread of its own.
"""
