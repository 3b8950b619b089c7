"""What a checkpoint is made of, in memory.

sources        `Overlay` and `PrivateDrive`: what a part is taken from, and restored to
packed         an overlay's changes as they are taken, in little memory
numbering      their inode numbers
layouts        which of those inodes have changed since the base
encoding       them as a Drive's rows
nodes          an overlay's changes as they are restored: a tree
decoding       rows as that tree, trusting none of them
homes          keeping only the home directory, for another image
attributes     which extended attributes are kept
mount_points   the paths in a container that are left alone
"""
