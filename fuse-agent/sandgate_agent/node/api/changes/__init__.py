"""The agent's routes for diffs, marks, undos and merges.

service   the routes
undoing   an undo on all of a pod's Drives
sides     the Drives and snapshots of a diff or a merge
marking   a pod's marks, and who may use each
diffs     sending a diff as JSON lines
writers   getting a job to a pod's worker
records   the audit records of all these
"""
