"""/dev/fuse, and the event loop that waits on it.

wire         the kernel's layouts and numbers
device       sending replies and invalidations
busy_poll    waiting briefly for the next request
event_loop   tasks and threads, on trio
"""
