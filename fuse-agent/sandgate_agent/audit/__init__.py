"""Audit records, from the operation that causes one to the store and back.

record/     writing records to a file on the node. A worker imports only this
records     parsing and filtering them
segments    the objects in the store, and their keys
merged      the content of a segment that is made of others
spool       one Sandbox's records on the node, sealed in steps that survive a crash
overflow    the counts that replace records when a spool is full
denial_log  copies of denials in the agent's own log
shipping    emptying every spool into the store
reading     pages of records in time order
expiry      deleting what is too old
merging     replacing the old segments of each minute with one
service     the agent's HTTP routes for all of this
"""
