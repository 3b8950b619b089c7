"""The drive engine: a POSIX tree, journalled on the node and published to an object store.

It knows neither FUSE nor Kubernetes. docs/internals/storage-format.md describes what it writes, and why in
that order. Each entry below imports only those under it.

    blocking    a Drive's operations for callers that can simply wait
    opening     `open_drive`; `inherit` and `recover` for what a dead worker has left
    api         `Drive`: every file-system operation, by inode number
    reader      a Drive that is open for reading, and follows its writer's commits
    writing/    a Drive that is open for writing, and publishing its changes
    gc/         deleting the packs that no commit reaches
    history/    creating and deleting Drives; snapshots, forks, restore and verify
    journal/    a writer's unpublished changes, on the node's disk
    ops/        what each operation changes
    tree/       the present tree: unpublished changes in memory, over a commit
    transfer/   uploading, fetching and caching the blobs of a commit
    format/     rows, pages, packs and `head`
    base/       errors and options

Threading. One thread, the one that answers FUSE, drives a `Drive`. Its methods are synchronous and never wait
for the store or for a disk flush. One that would have to raises `WouldBlock` before it has changed anything:
run `wait()` in another thread, then repeat the call, along with any check that depended on the tree.
`Drive.fsync` returns its `WouldBlock` instead, and is not repeated. Each method is atomic, so an occasional
call from another thread (`status`, `configure`, `advance`) is safe.

`opening`, `Drive.close`, `WouldBlock.wait` and all of `history` and `gc` do block. Keep them off the thread
that answers FUSE. An open Drive has one background thread of its own.
"""
