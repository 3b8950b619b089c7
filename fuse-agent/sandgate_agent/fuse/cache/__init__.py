"""The worker's account of what the kernel holds. Every change to it goes to the resume log.

kernel_cache   cached inodes, their names, and cached misses
inode_table    the compact storage for those inodes
stale_names    names that are waiting to be invalidated
handles        open files and directories
"""
