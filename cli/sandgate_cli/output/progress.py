"""A sign of life on standard error, for work that turns out to take a while."""

import sys
import threading
from collections.abc import Callable

from sandgate_cli.output import messages, text

_TICK_SECONDS = 0.2
# Seldom, so that an ordinary run leaves a log empty.
_LOG_SECONDS = 5


class Progress:
    def __init__(self, doing: str) -> None:
        self._doing = self._line = text.plain(doing)
        self._done, self._listening = threading.Event(), messages.waits(self.update)
        self._thread = threading.Thread(target=self._spin if sys.stderr.isatty() else self._log, daemon=True)

    def __enter__(self) -> "Progress":
        self._listening.__enter__()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()
        self._listening.__exit__(None, None, None)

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


class Bar(Progress):
    """For bytes. `position` gives how many are done, of how many if that is known, and words to add."""

    def __init__(self, doing: str, position: Callable[[], tuple[int, int | None, str]]) -> None:
        super().__init__(doing)
        self._position = position

    def _spin(self) -> None:
        if self._done.wait(_TICK_SECONDS):
            return
        from rich import progress
        from rich.console import Console
        from rich.table import Column

        columns = (
            progress.TextColumn(
                "{task.description}", markup=False, table_column=Column(max_width=30, no_wrap=True)
            ),
            progress.BarColumn(bar_width=None),
            progress.TextColumn("{task.fields[amount]}"),
            progress.TextColumn("{task.fields[speed]}"),
            progress.TimeRemainingColumn(compact=True),
        )
        console = Console(stderr=True)
        with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            done, total, _ = self._position()
            task = bar.add_task(self._doing, total=total, completed=done, amount=self._amount(), speed="")
            while not self._done.wait(_TICK_SECONDS):
                done, total, _ = self._position()
                speed = f"{text.size(max(0, bar.tasks[0].speed or 0))}/s"
                bar.update(task, completed=done, total=total, amount=self._amount(), speed=speed)

    def _log(self) -> None:
        while not self._done.wait(_LOG_SECONDS):
            print(f"{self._doing}: {self._amount()}", file=sys.stderr)

    def _amount(self) -> str:
        done, total, remark = self._position()
        return f"{text.size(done)}{f' of {text.size(total)}' if total else ''}{remark}"
