"""`sandgate audit`."""


def command() -> None:
    """Show a Sandbox's audit records."""
