"""Drives `sandgate mcp` as an MCP host does, with no model. The server makes a Sandbox, and deletes it.

It needs the extra `mcp`.
usage: python with_mcp.py
"""

import asyncio
import os
import pathlib
import tempfile

import mcp

RULES = """
- {path: "/workspace/**", access: rw}
- {path: "/workspace/**/.env", access: deny}
"""
CALLS = [
    ("write", {"path": "hello.py", "content": "print('Hello')\n"}),
    ("edit", {"path": "hello.py", "old_text": "Hello", "new_text": "Hello from a Sandbox"}),
    ("run", {"command": "python hello.py"}),
    ("read", {"path": ".env"}),
]


async def main(rules):
    rules.write_text(RULES)
    # The SDK hands a server only a few variables, and KUBECONFIG is not among them.
    server = mcp.StdioServerParameters(
        command="sandgate", args=["mcp", "--acls", str(rules)], env=dict(os.environ)
    )
    async with mcp.Client(server) as client:
        for tool, arguments in CALLS:
            answer = await client.call_tool(tool, arguments)
            print(f"{tool}: {answer.content[0].text}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(main(pathlib.Path(folder, "rules.yaml")))
