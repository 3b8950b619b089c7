"""The worker: the process that serves one pod's FUSE connection. `sandgate mount` runs the same code.

process           a pod's worker, driven by the agent
standalone        `sandgate mount`, driven by signals
takeover          resuming a dead worker's connection, and shutting down for the next
file_api_server   runs the file API's steps between FUSE requests
rewrites          runs an undo or a merge beside FUSE requests
status_feed       the connection's status as it changes
connection        applies the agent's requests to all the volumes
volumes/          brings one volume to the state that was asked for
channel           the worker's end of a socket to the agent
mountpoint        mounting and unmounting, for `sandgate mount`
"""
