"""What a writer keeps on the node's disk, so that a crash loses no unpublished change.

journal           appending, flushing and trimming
replay            reading the journal back after a crash
segment           the two files of one part of the journal
writeback         sending large writes to the disk early
state_directory   the directory that holds all this, with its lock and the writer's identity
"""
