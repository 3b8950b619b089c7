"""What a checkpoint is made of, in memory.

sources        `Overlay` and `PrivateDrive`: what a part is taken from, and restored to
nodes          an overlay's changes, as a tree
encoding       that tree as a Drive's rows
decoding       rows as that tree, trusting none of them
homes          keeping only the home directory, for another image
attributes     which extended attributes are kept
mount_points   the paths in a container that are left alone
"""
