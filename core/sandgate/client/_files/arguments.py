"""Checks of what the file methods take."""

from sandgate.client.errors import InvalidArgument


def check_range(offset: int, limit: int | None) -> None:
    for field, value in (("offset", offset), ("limit", 0 if limit is None else limit)):
        if not isinstance(value, int) or not 0 <= value < 1 << 62:
            raise InvalidArgument(f"{field} is {value!r}; give a number of bytes, 0 or more")


def check_mode(mode: int | None) -> None:
    if mode is not None and (not isinstance(mode, int) or not 0 <= mode <= 0o777):
        raise InvalidArgument(f"mode is {mode!r}; give permission bits, such as 0o755")
