"""A sign of life on standard error, for work that turns out to take a while."""

import sys
import threading

from sandgate_cli import text

_TICK_SECONDS = 0.2
# Seldom, so that an ordinary run leaves a log empty.
_LOG_SECONDS = 5


class Progress:
    def __init__(self, doing: str) -> None:
        self._doing = self._line = text.plain(doing)
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._spin if sys.stderr.isatty() else self._log, daemon=True)

    def __enter__(self) -> "Progress":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()

    def update(self, detail: str) -> None:
        self._line = f"{self._doing}. {text.plain(detail)}".rstrip()

    def _spin(self) -> None:
        # A warm claim is over sooner than rich would load.
        if self._done.wait(_TICK_SECONDS):
            return
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status(Text(self._line)) as spinner:
            while not self._done.wait(_TICK_SECONDS):
                spinner.update(Text(self._line))

    def _log(self) -> None:
        said = None
        while not self._done.wait(_LOG_SECONDS):
            if self._line != said:
                said = self._line
                print(said, file=sys.stderr)
