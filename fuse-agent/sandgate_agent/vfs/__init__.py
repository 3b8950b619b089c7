"""Path rules and grants, applied to inodes.

guard, scope   where an inode is, and what the rules say of that place
moves          whether a rename is allowed
lastpaths      where an inode was, once it has no name
"""
