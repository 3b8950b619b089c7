"""The agent's end of the commands API. docs/reference/commands-api.md is its contract.

service  the routes, and who may use each
answers  sending output and a status as JSON lines
"""
