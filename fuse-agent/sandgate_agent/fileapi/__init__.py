"""The file API's operations, over an open Drive. docs/reference/file-api.md is their contract.

An operation has two halves. The agent's half speaks HTTP and tar, and breaks the work into small steps.
The other half performs each step atomically where the Drive is open: in a pod's worker, between two FUSE
requests, or in the agent itself. A `steps.Line` joins them.

    operations, reading, writing   the HTTP half
    query, exchange                a request's parameters, and its bodies
    tars, untar                    packing and unpacking, and the tar reader
    watch, cursors                 following commits, which needs no open Drive
    steps                          what the halves say to each other
    session                        the Drive's half: one request's steps
    granted, walking               finding and changing names inside a grant
    witness                        how a mount hears of those changes
    paths, entries, faults         paths, what is said of a name, and errors
"""
