"""A Drive's tree as it is now: unpublished changes, over the last commit.

view       reads rows and file data through the memtables and the commit
stored     reads one commit
memtable   unpublished changes, in memory
extents    where a memtable's file data lies in the journal
commits    turns a memtable into a new commit
"""
