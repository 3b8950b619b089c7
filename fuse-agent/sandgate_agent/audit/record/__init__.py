"""Audit records, as far as the node's disk.

audit       what is recorded, and merging repeats
auditline   one record as a line
auditfile   appending to a file that the agent may take away
"""
