"""Small pieces on top of Linux, which import nothing else of the agent.

memfd_log          an append-only log that outlives the process that writes it
descriptors        passing descriptors over a Unix socket
forking            the loop of a fork server
frames             length-prefixed messages on a stream
backoff            the delays of a retry loop
syscalls           mounting, and other calls that Python's library lacks
cgroups            finding and freezing a pod's processes
disk, disk_space   durable files, and sharing out the node's disk
heap               returning freed memory to the system
"""
