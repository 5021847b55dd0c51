"""Jobs side by side, of which only one computes at a time.

Several runs keep a cluster busier than one. But each run also calls its problem in this process,
and a problem may keep a work buffer, or use a library that is not safe for threads. So a job has
its own thread, and lets the others go on only while it is `waiting` for something else.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from queue import SimpleQueue
from typing import TypeVar

from replicate.errors import ReplicateError

T = TypeVar("T")

_this_thread = threading.local()


class _Turn:
    """The right to compute, which the jobs of one request pass among themselves."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.is_abandoned = False

    def require_wanted(self) -> None:
        """After an error or Ctrl-C the caller has moved on, and may be using the problem."""
        if self.is_abandoned:
            raise ReplicateError("The request that this run belongs to has ended.")


@contextmanager
def waiting() -> Iterator[None]:
    """Let the other jobs compute during this block, which must not call a problem."""
    turn: _Turn | None = getattr(_this_thread, "turn", None)
    if turn is None:
        yield
        return
    turn.lock.release()
    try:
        yield
    finally:
        turn.lock.acquire()
    turn.require_wanted()


def side_by_side(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """The results of the jobs in order, or the first error. A job may start jobs in turn."""
    inherited: _Turn | None = getattr(_this_thread, "turn", None)
    turn = inherited or _Turn()
    outcomes: SimpleQueue[tuple[int, T | BaseException]] = SimpleQueue()

    def work(index: int) -> None:
        _this_thread.turn = turn
        try:
            with turn.lock:
                turn.require_wanted()
                outcomes.put((index, jobs[index]()))
        except BaseException as error:
            outcomes.put((index, error))

    results = {}
    try:
        # An executor's threads would make Ctrl-C wait until every run has finished.
        for index in range(len(jobs)):
            threading.Thread(target=work, args=(index,), daemon=True).start()
        with waiting():
            for index, outcome in (outcomes.get() for _ in jobs):
                if isinstance(outcome, BaseException):
                    raise outcome
                results[index] = outcome
    finally:
        if not inherited:
            turn.is_abandoned = True
    return [results[index] for index in range(len(jobs))]
