"""Adapters from agent frameworks to the Python client. Each needs its extra, and loads only when imported.

docs/reference/integrations.md describes `mcp`, `deepagents`, `inspect` and `openai_agents`.
"""
