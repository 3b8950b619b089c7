"""The agent's HTTP servers.

server       the API that the operator calls
credentials  its TLS keys
files/       its routes for the file API
commands/    its routes for supervised commands
changes/     its routes for diffs, marks, undos and merges
entering     the entry gate's answer to a request
metrics      the port that Prometheus scrapes
"""
