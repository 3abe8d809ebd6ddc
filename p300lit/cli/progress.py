"""Progress on stderr: bars in a terminal, and in a log a plain line now and then."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from p300lit.cli.console import printable, say

if TYPE_CHECKING:
    from rich.progress import Progress, ProgressColumn, TaskID

_SECONDS_BETWEEN_LINES = 30


class Bars:
    """A bar for each model, with what is being done for it."""

    def __init__(self, progress: "Progress") -> None:
        self.progress = progress
        self._tasks: dict[str, TaskID] = {}
        self._due = time.monotonic() + _SECONDS_BETWEEN_LINES

    def __call__(self, name: str, done: int, total: int | None) -> None:
        if name not in self._tasks:
            self.progress.start()
            self._tasks[name] = self.progress.add_task(printable(name), total=total, start=False, stage="waiting")
            if not done:
                return
        self.progress.start_task(self._tasks[name])
        self.progress.update(self._tasks[name], completed=done)
        if done == total:
            self.progress.update(self._tasks[name], stage="done")
        self._write_line(name)

    def doing(self, name: str, stage: str) -> None:
        self.progress.start_task(self._tasks[name])
        self.progress.update(self._tasks[name], stage=printable(stage))
        self._write_line(name)

    def _write_line(self, name: str) -> None:
        if self.progress.console.is_terminal or time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _SECONDS_BETWEEN_LINES
        task = self.progress.tasks[self._tasks[name]]
        parts = [f"{name}: {task.completed:,.0f} of {task.total or 0:,.0f}"]
        if task.fields["stage"] != "waiting":
            parts.append(task.fields["stage"])
        if task.time_remaining:
            parts.append(f"about {max(round(task.time_remaining / 60), 1)} min left")
        say(", ".join(parts))


@contextmanager
def _bars(*columns: "ProgressColumn") -> Iterator[Bars]:
    from rich import progress
    from rich.console import Console
    from rich.table import Column

    console = Console(stderr=True)
    name = progress.TextColumn("{task.description}", markup=False, table_column=Column(max_width=24, no_wrap=True))
    shown = progress.Progress(
        name,
        progress.BarColumn(10),
        *columns,
        console=console,
        disable=not console.is_terminal,
        transient=True,
        refresh_per_second=2,
        speed_estimate_period=3600,
    )
    try:
        yield Bars(shown)
    finally:
        if console.is_terminal:
            shown.stop()


@contextmanager
def progress_bars() -> Iterator[Bars]:
    from rich import progress

    stage = progress.TextColumn("{task.fields[stage]}", markup=False)
    with _bars(progress.MofNCompleteColumn(), progress.TimeRemainingColumn(compact=True), stage) as bars:
        yield bars


@contextmanager
def download_bars() -> Iterator[Callable[[str, int, int | None], None]]:
    from rich import progress

    with _bars(progress.DownloadColumn(), progress.TimeRemainingColumn(compact=True)) as bars:
        yield bars
