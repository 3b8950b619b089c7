"""Reaching a Drive's data for a user: for the file API, a diff, and a merge by a route or by a DriveMerge.

merges            one merge
found_snapshots   the object for a snapshot that an agent took
routing           finding the agent that serves a Drive
grants            what a user gets on a Drive, a draft or a snapshot
writers           the pods that have a Drive mounted, and publishing what they have written
"""
