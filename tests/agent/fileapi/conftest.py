from agent.support.file_service import (
    agent,  # noqa: F401
    api,  # noqa: F401
    start_agent,  # noqa: F401
)
