"""A worker whose connection has the kernel's write cache."""

import sys

from sandgate_agent.protocol import messages
from sandgate_agent.worker import process

process.run(*map(int, sys.argv[1:]), features=messages.Features.WRITE_CACHE)
