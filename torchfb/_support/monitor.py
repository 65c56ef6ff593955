"""A run's history, callback and progress bar."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Collection, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from torchfb.result import Callback, Iterate, Record

if TYPE_CHECKING:
    from rich.progress import Progress

Item = TypeVar("Item")
Bar = TypeVar("Bar", bound="ProgressBar")
_QUIET_SECONDS = 1.5


class ProgressBar:
    """A bar on standard error that appears only on a terminal, and only once work has lasted a while.

    Of nested bars, only the outermost is drawn.
    """

    _depth, _wanted = 0, False

    def __init__(self, label: str, total: int | None) -> None:
        self._label, self._total = label, total
        self._bar: Progress | None = None

    def __enter__(self: Bar) -> Bar:
        self._wanted = ProgressBar._depth == 0 and sys.stderr is not None and sys.stderr.isatty()
        self._began = time.perf_counter()
        ProgressBar._depth += 1
        return self

    def __exit__(self, *_: object) -> None:
        ProgressBar._depth -= 1
        if self._bar is not None:
            self._bar.stop()

    def update(self, done: int) -> None:
        """Report that ``done`` units of the total are finished."""
        if not self._wanted or time.perf_counter() - self._began < _QUIET_SECONDS:
            return
        if self._bar is None:
            from rich.console import Console
            from rich.progress import Progress

            self._bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._task = self._bar.add_task(self._label, total=self._total)
            self._bar.start()
        self._bar.update(self._task, completed=done)


def track(items: Collection[Item], label: str) -> Iterator[Item]:
    """Iterate over ``items`` under a :class:`ProgressBar`."""
    with ProgressBar(label, len(items)) as bar:
        for done, item in enumerate(items, 1):
            yield item
            bar.update(done)


class Monitor(ProgressBar):
    """Keeps a solver's history and shows each iterate to the callback.

    Given a ``tol``, the bar shows what share of the decades from the first error down to it are done.
    """

    def __init__(self, label: str, max_iter: int, callback: Callback | None, tol: float = 0.0) -> None:
        super().__init__(label, max_iter)
        self._max_iter, self._tol, self._first_error, self._share = max_iter, tol, 0.0, 0.0
        self.callback = callback
        self.history: list[Record] = []
        self._origin = time.perf_counter()

    def record(
        self,
        iteration: int,
        objective: float,
        error: float,
        evaluations: int,
        x: Callable[[], Any],
        step: float | None = None,
    ) -> bool:
        """Note an iterate, and return whether the callback asks to stop.

        ``x`` makes the user's copy of the point, and is called only when there is a callback.
        """
        now = time.perf_counter()
        fields = (iteration, objective, error, evaluations, now - self._origin)
        self.history.append(Record(*fields, step=step))
        if 0 < self._tol < (first := self._first_error or error) < math.inf:
            share = (
                math.log(first / max(error, self._tol)) / math.log(first / self._tol)
                if error < first
                else 0.0
            )
            self._first_error, self._share = first, max(self._share, share)
        self.update(max(iteration, round(self._share * self._max_iter)))
        if self.callback is None:
            return False
        stop = bool(self.callback(Iterate(*fields, x(), step=step)))
        self._origin += time.perf_counter() - now
        return stop
