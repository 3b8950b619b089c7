"""Audit records, from a node's disk to the store and back.

records   what shipping and reading need to know of a line
segments  the objects in the store, and their keys
spool     one Sandbox's records on the node, in steps that survive a crash
tally     the counts that records become when the spool is full
denials   denials in the agent's own log
shipping  emptying every spool, and saying how far that has come
reading   pages of records in time order
expiry    deleting what is too old
"""
