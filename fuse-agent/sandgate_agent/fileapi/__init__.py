"""The file API's operations on an open Drive. docs/reference/file-api.md is their contract.

An operation has two halves, joined by a `steps.Transport`:

    http/       runs in the agent, speaks HTTP and tar, and breaks a request into small steps
    executor/   performs each step atomically where the Drive is open: in a pod's worker,
                between two FUSE requests, or in the agent itself

Both halves use these:

    steps       what the halves say to each other
    entries     the JSON that describes a file, and ETag conditions
    paths       parsing and quoting paths
    failures    errors as HTTP statuses
"""
