"""The FUSE server: requests, rule enforcement and audit records.

    worker, standalone     the two programs: a pod's worker, and `sandgate mount`
    mountpoint             the directory that the second one mounts on
    protocol               what the node agent and a worker say to each other
    channel                the worker's end of a socket that carries it
    fileport, outside      requests of the file API, and keeping guard and kernel true to their changes
    loop, runtime          the event loop, and the little that the rest may ask of it
    watch                  the status, as it changes
    connection, binding    bring a connection, and one volume of it, to the state that was asked for
    drives, admitting      open a volume's Drive, if its stored permissions allow
    wire, device           the layouts of /dev/fuse, and writing to it
    pump                   reads requests; the one place where an exception becomes an errno
    handlers, server       one function for each request, and the state that they share
    arguments, replies     the bodies of requests and of replies
    lingering              whether to spin for the next request
    resuming/              taking over from a dead worker
    volume, handles        what the bits of an inode number mean, and what is open
    kernel, coherence      what the kernel may have cached, and which of it has become wrong
    table                  the kernel's inodes, packed
    clock                  the time that changes are stamped with
    tree                   what is behind a volume: `drivetree` or `memory`
    enforcing/             path rules and grants
    auditing/              the records

Handlers are synchronous and run one at a time. One that has to wait raises `WouldBlock` and is later run
again from the start, so a check and the change that it permits are never apart.
"""
