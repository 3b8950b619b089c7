"""Brings one volume to the state that the agent asked for.

controller       applies a volume's spec, and saves its state in the resume log
restoring        rebuilds a volume's tree from that state, in a new worker
open_drives      the Drives that a volume has open: the current one, and those still closing
attaching        opens the Drive that a spec names
reader_updates   moves a read-only mount to each new commit
mount_listener   keeps the guard and the kernel right while the file API changes the Drive
"""
