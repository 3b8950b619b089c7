"""Starts the keeper: `python -m sandgate_agent.node.keeper SOCKET`."""

import sys

from sandgate_agent.node.keeper import server

if __name__ == "__main__":
    server.main(sys.argv[1])
