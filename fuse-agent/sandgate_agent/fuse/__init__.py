"""The FUSE server: reads the kernel's requests, asks a `vfs` tree, and replies.

    dispatcher           reads requests; the one place where an exception becomes an errno
    handlers             one function for each kind of request
    resent_handlers      answers to requests that a dead worker had already applied
    operations           what both transports do with a decoded request
    arguments, replies   the bodies of requests and of replies
    invalidator          finds what the kernel has cached that is now wrong, and drops it
    cached_names         judges what the kernel has cached by the table alone
    write_cache          rules and flushes, where the kernel gathers writes
    resizing             there, tells the kernel of sizes that changed behind it
    watch_events         raises inotify events for changes that were not made through the mount
    stand_ins            system calls that the worker makes on its own mount
    libfuse              the same trees through pyfuse3, in place of the dispatcher and the handlers
    server               the state that one connection's handlers share
    volume               one directory of the connection, and its inode numbers
    cache/               what the kernel has cached and open
    transport/           /dev/fuse, and the event loop that waits on it

Handlers are synchronous and run one at a time. One that has to wait raises `WouldBlock` and is later run
again from the start, so nothing can happen between a check and the change that it permits.
"""
