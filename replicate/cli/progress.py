"""Progress on standard error: bars on a terminal, and a line now and then in a log."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from time import monotonic

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from replicate.runs.engine.runner import Reporter

LOG_SECONDS = 20


class ConsoleReporter(Reporter):
    """Several threads may report at once, each on a bar of its own."""

    def __init__(self) -> None:
        self._console = Console(stderr=True)
        self._stdout = sys.stdout
        self._lock = threading.Lock()
        self._bars = Progress(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[words]}", markup=False),
            console=self._console,
            transient=True,
            refresh_per_second=4,
            disable=not self._console.is_terminal,
        )

    def note(self, text: str) -> None:
        self._console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def close(self) -> None:
        """Give the terminal its cursor back."""
        if self._console.is_terminal:
            self._bars.stop()

    @contextmanager
    def printing(self) -> Iterator[None]:
        """Give standard output back for a while, with the bars out of its way."""
        with self._lock:
            self.close()
            with redirect_stdout(self._stdout):
                yield
                self._stdout.flush()
            if self._bars.tasks:
                self._bars.start()

    @contextmanager
    def task(self, title: str) -> Iterator[Callable[[float, str], None]]:
        started = logged = monotonic()
        with self._lock:
            self._bars.start()
            bar = self._bars.add_task(title, total=None, words="")
        if not self._console.is_terminal:
            self.note(f"{title} ...")

        def report(fraction: float, words: str) -> None:
            nonlocal logged
            self._bars.update(bar, total=1.0, completed=min(fraction, 0.99), words=words)
            if not self._console.is_terminal and monotonic() - logged > LOG_SECONDS:
                logged = monotonic()
                self.note(f"{title}: {words or format(fraction, '.0%')}")

        try:
            yield report
            self.note(f"{title}: done in {monotonic() - started:.0f} s")
        finally:
            with self._lock:
                self._bars.remove_task(bar)
                if not self._bars.tasks:
                    self.close()


@contextmanager
def reporting() -> Iterator[ConsoleReporter]:
    """A reporter, while standard output is kept clear of whatever a problem prints."""
    reporter = ConsoleReporter()
    try:
        with redirect_stdout(sys.stderr):
            yield reporter
    finally:
        reporter.close()
