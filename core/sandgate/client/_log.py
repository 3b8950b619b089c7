"""The client prints nothing. Warnings are logged as such, and what a wait is waiting for as INFO."""

import logging

logger = logging.getLogger("sandgate.client")
logger.addHandler(logging.NullHandler())
