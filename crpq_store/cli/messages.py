"""Everything that goes to standard error: errors, warnings and progress."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

import click

from crpq_store.syntax.diagnostics import visible

# Work that ends sooner shows no bar, and does not pay for importing rich.
_QUIET_SECONDS = 0.4
_REFRESH_SECONDS = 0.1

Unit = Literal["bytes", "rows", "parts"]


def report_error(message: str) -> None:
    _say(click.style("error: ", fg="red", bold=True), message)


def warn(message: str) -> None:
    _say(click.style("warning: ", fg="yellow", bold=True), message)


def inform(message: str) -> None:
    _say("", message)


def _say(prefix: str, message: str) -> None:
    click.echo(prefix + "\n".join(map(visible, message.split("\n"))), err=True)


@contextmanager
def progress_bar(
    title: str, unit: Unit | None = None, *, shown: bool = True
) -> Iterator[Callable[[int, int | None], None]]:
    """Show a bar on a terminal, and give a function of (done, total) that any thread may call."""
    latest: tuple[int, int | None] = (0, None)
    finished = threading.Event()

    def update(done: int, total: int | None) -> None:
        nonlocal latest
        latest = (done, total)

    if not (shown and sys.stderr.isatty()):
        yield update
        return
    painter = threading.Thread(
        target=_paint, args=(visible(title), unit, lambda: latest, finished), daemon=True
    )
    painter.start()
    try:
        yield update
    finally:
        finished.set()
        painter.join()


def _paint(
    title: str,
    unit: Unit | None,
    latest: Callable[[], tuple[int, int | None]],
    finished: threading.Event,
) -> None:
    if finished.wait(_QUIET_SECONDS):
        return
    from rich import progress
    from rich.console import Console

    columns = [progress.TextColumn("{task.description}", markup=False), progress.BarColumn()]
    if unit == "bytes":
        columns.append(progress.DownloadColumn())
    elif unit == "parts":
        columns.append(progress.MofNCompleteColumn())
    elif unit == "rows":
        columns.append(progress.TextColumn("{task.completed:,} rows"))
    with progress.Progress(
        *columns,
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as bar:
        task = bar.add_task(title, total=None)
        while not finished.is_set():
            done, total = latest()
            bar.update(task, completed=done, total=total, refresh=True)
            finished.wait(_REFRESH_SECONDS)
