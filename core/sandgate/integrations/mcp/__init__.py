"""The MCP server behind `sandgate mcp`."""

from sandgate.integrations import _extras

_extras.require("mcp.server.mcpserver", extra="mcp")

from sandgate.integrations.mcp._server import serve

__all__ = ["serve"]
