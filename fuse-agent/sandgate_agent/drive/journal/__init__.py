"""What a writer keeps on the node's disk.

state, journal, segment, replay   the state directory
space, room, tidying              sharing the disk, and collecting a private store
"""
