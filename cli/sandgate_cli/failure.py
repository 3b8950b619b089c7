"""The one error that the commands report."""


class Failure(Exception):
    """The command cannot go on. The message says what to do."""


class Rejected(Failure):
    """The API server said no."""

    def __init__(self, message: str, *, code: int) -> None:
        super().__init__(message)
        self.code = code


class Unreachable(Failure):
    """The connection failed, or ended before the answer did. The request may have taken effect."""
