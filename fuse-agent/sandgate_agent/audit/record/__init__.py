"""Writing audit records to a file on the node. Every worker loads this, so it imports nothing heavy.

recorder       what is recorded, and the merging of repeats
spec           where a Sandbox's records go
repeat_counts  the recorder's entries in the resume log
line_format    one record as a line
appending      appending to a file that the agent may rotate
"""
