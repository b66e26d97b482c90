"""Progress on standard error: a bar with the time left on a terminal, plain lines otherwise."""

import sys
import time
from collections import deque
from typing import Self

from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 10.0
_BURST_SECONDS = 0.25  # Work that is reported within this time counts as one part.
_FEWEST_BURSTS = 4
_SECONDS_FOR_A_PACE = 2.0


class Progress:
    """A context manager that counts up to `total` units of work. Fractions of a unit are welcome."""

    def __init__(self, label: str, total: float, unit: str, done: float = 0, show: bool = True) -> None:
        self._label, self._total, self._unit, self._show = label, total, unit, show
        self._done, self._last_line = done, time.monotonic()
        self._history: deque[tuple[float, float]] = deque()
        self._first = done
        self._bar = None
        if show and sys.stderr.isatty():
            layout = "{l_bar}{bar}| {n:.0f}/{total:.0f} {unit} [{elapsed}{postfix}]"
            self._bar = tqdm(desc=label, total=total, initial=done, unit=unit, bar_format=layout, leave=False)

    def advance(self, amount: float = 1, note: str = "") -> None:
        amount = min(amount, self._total - self._done)
        self._done += amount
        now = time.monotonic()
        left = self._seconds_left(now) if amount > 0 else None
        notes = [f"{tqdm.format_interval(left)} left" if left is not None else "", note]
        if self._bar is not None and amount > 0:
            self._bar.set_postfix_str(", ".join(filter(None, notes)), refresh=False)
            self._bar.update(amount)
        elif self._show and amount > 0 and now - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line = now
            count = f"{self._done:.0f}/{self._total:.0f} {self._unit}"
            self.say(", ".join(filter(None, [f"{self._label}: {count}", *notes])))

    def _seconds_left(self, now: float) -> float | None:
        """By the pace of the later half of the work so far, which leaves out loading and compiling.

        There is no estimate until that half has lasted a while and has come in several parts.
        """
        history = self._history
        if not history or now - history[-1][0] >= _BURST_SECONDS:
            history.append((now, self._done))
        history[-1] = history[-1][0], self._done
        while len(history) > _FEWEST_BURSTS and history[1][1] <= (self._first + self._done) / 2:
            history.popleft()
        if len(history) < _FEWEST_BURSTS:
            return None
        (start, first), (end, last) = history[0], history[-2]  # The latest part may not be whole yet.
        if end - start < _SECONDS_FOR_A_PACE:
            return None
        return (end - start) * (self._total - self._done) / (last - first)

    def say(self, line: str) -> None:
        """Print a line without tearing the bar."""
        tqdm.write(line, file=sys.stderr)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
