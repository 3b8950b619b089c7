"""Remembering that a copy was begun.

The first run of `cp dir DRIVE:/new` makes `new`, so by cp's rules the second would copy to `new/dir`. And
only files of an unfinished copy may be skipped by size and mtime: builds often give all files one mtime.
"""

import contextlib
import hashlib
import os
import pathlib

from sandgate.client._log import logger

_EXISTING, _NEW = "existing", "new"


class Note:
    def __init__(self, *identity: object) -> None:
        state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
        name = hashlib.sha256(ascii(identity).encode()).hexdigest()
        self._file = pathlib.Path(state, "sandgate", "copies", name)
        said = None
        with contextlib.suppress(OSError, ValueError):
            said = self._file.read_text()
        self.found = said in (_EXISTING, _NEW)
        self.target_was_new = said == _NEW

    def write(self, *, target_exists: bool) -> None:
        try:
            self._file.parent.mkdir(parents=True, exist_ok=True)
            self._file.write_text(_EXISTING if target_exists else _NEW)
        except OSError as error:
            logger.warning(
                "%s",
                f"cannot write in {self._file.parent} ({error.strerror}), so this copy could not be resumed; "
                "set XDG_STATE_HOME",
            )

    def remove(self) -> None:
        with contextlib.suppress(OSError):
            self._file.unlink()
