"""Slow work off the server's threads, in order, with progress and cancelling."""

import collections
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field

from cqtdiff_jax.errors import InputError

_TICK_SECONDS = 0.02


@dataclass(eq=False)
class Errand:
    label: str
    spots: Sequence[int] = ()
    """The gaps that wait for it."""
    share: float = 0.0
    cancelled: bool = False
    ended: bool = False
    _is_final: bool = False
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def is_live(self) -> bool:
        return not (self.cancelled or self.ended)

    def cancel(self) -> bool:
        """Returns whether this was in time."""
        with self._lock:
            self.cancelled |= not (self._is_final or self.ended)
            return self.cancelled

    def make_final(self) -> None:
        """The work calls this before a step that cannot be taken back. No cancelling comes between."""
        with self._lock:
            self.reach(1)
            self._is_final = True

    def reach(self, share: float) -> None:
        """The work calls this as it goes, and is stopped by it."""
        if self.cancelled:
            raise CancelledError
        self.share = min(share, 1.0)


class Worker:
    """One thread. `complain` is told why an errand failed."""

    def __init__(self, complain: Callable[[str], None]) -> None:
        self._complain, self._pool, self._lock = complain, ThreadPoolExecutor(1), threading.Lock()
        self._errands: collections.deque[Errand] = collections.deque()

    def errands(self) -> list[Errand]:
        """The one that runs, and those that wait."""
        with self._lock:
            return [errand for errand in self._errands if not errand.cancelled]

    def start(self, errand: Errand, work: Callable[[Errand], None]) -> None:
        with self._lock:
            self._errands.append(errand)
            self._pool.submit(self._run, errand, work)

    def wait(self, tick: Callable[[], None]) -> None:
        """Until nothing is left to do. `tick` is called now and then, and may raise."""
        while self.errands():
            tick()
            time.sleep(_TICK_SECONDS)

    def cancel(self) -> list[Errand]:
        """Returns those that it stopped. The last goes first, so that none starts meanwhile."""
        return [errand for errand in self.errands()[::-1] if errand.cancel()][::-1]

    def close(self) -> None:
        self.cancel()
        self._pool.shutdown()

    def _run(self, errand: Errand, work: Callable[[Errand], None]) -> None:
        try:
            errand.reach(0)
            work(errand)
        except CancelledError:
            pass
        except (InputError, OSError) as error:
            if not errand.cancelled:
                self._complain(f"{errand.label} failed: {error}")
        except Exception as error:
            traceback.print_exc()
            self._complain(f"{errand.label} failed: unexpected {error!r}")
        finally:
            errand.ended = True
            with self._lock:
                self._errands.remove(errand)
