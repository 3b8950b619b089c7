"""The agent's HTTP servers.

server       the API that the operator calls
credentials  its TLS keys
files/       its routes for the file API
metrics      the port that Prometheus scrapes
"""
