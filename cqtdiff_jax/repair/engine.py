"""Runs the repairs of many recordings at once, so that their windows share batches.

Reading, the tasks and the caller's writing stay on the caller's thread. The solver works on others, on
several calls at once, so a device never waits for the host to read, prepare or write. What a task leaves
for the end is done on all cores.
"""

import math
import queue
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from cqtdiff_jax.cores import CORES
from cqtdiff_jax.inference.windows import Signal, Solver, Window
from cqtdiff_jax.repair.tasks import Part, Plan, Result, Task

AnyJob = TypeVar("AnyJob")

_MIN_WINDOWS_A_CALL = 8
_CALLS_AT_ONCE = 3  # One is prepared, one is sampled, and one is finished.
# Bounds on what is started ahead: each job may hold a file open, and each part holds its audio.
_MAX_OPEN_JOBS = 32
_MAX_OPEN_SAMPLES_A_WINDOW = 1 << 20
_MAX_RESTS = min(2 * CORES, 32)


@dataclass(eq=False)
class _Open:
    """A job, and how far its plan has come."""

    job: Any
    stages: Plan
    parts: Iterator[Part] = field(default_factory=lambda: iter(()))
    running: int = 0
    finished: bool = False
    error: Exception | None = None

    def next_part(self) -> Part | None:
        """None while it waits for the end of a stage, and when it is finished."""
        while not self.finished:
            try:
                part = next(self.parts, None) if self.error is None else None
                if part is not None or self.running:
                    return part
                stage = next(self.stages, None) if self.error is None else None
                self.parts, self.finished = iter(stage or ()), stage is None
            except Exception as error:
                self.error = error
        return None


@dataclass(eq=False)
class _Running:
    """A part that waits for signals."""

    owner: _Open
    part: Part
    work_left: float
    asked: int = 0
    signals: list[Signal] = field(default_factory=list)


class Engine:
    """One run over a stream of jobs. `progress` is told of work done, on the caller's thread.

    `solver()` is called only once a task has asked for a window, so a run that needs no model loads none.
    """

    def __init__(self, solver: Callable[[], Solver], progress: Callable[[float], None] | None = None) -> None:
        self._solver, self._progress = solver, progress or (lambda work: None)
        self._open: deque[_Open] = deque()
        self._samples = 0
        self._waiting: deque[tuple[_Running, Window]] = deque()
        self._calls: deque[tuple[list[_Running], Future[list[Signal]]]] = deque()
        self._rests: deque[tuple[_Running, Future[None]]] = deque()
        self._cores = ThreadPoolExecutor(CORES)
        self._news: queue.SimpleQueue[float] = queue.SimpleQueue()
        self._stopped = False

    def run(
        self, jobs: Iterable[AnyJob], plan: Callable[[AnyJob], Plan]
    ) -> Generator[tuple[AnyJob, Exception | None], None, None]:
        """Yield each finished job in order, with any error that stopped it. Jobs are drawn as needed."""
        jobs, pool = iter(jobs), ThreadPoolExecutor(_CALLS_AT_ONCE)
        try:
            while True:
                if self._open and self._open[0].finished:
                    done = self._open.popleft()
                    yield done.job, done.error
                elif self._rests and self._rests[0][1].done():
                    self._collect_rest()
                elif len(self._waiting) >= self._windows_a_call and len(self._calls) < _CALLS_AT_ONCE:
                    self._call(pool)
                elif self._start_something(jobs, plan):
                    continue
                elif self._calls:
                    self._collect()
                elif self._rests:
                    self._collect_rest()
                elif self._waiting:  # Nothing can add to them any more.
                    self._call(pool)
                elif not self._open:
                    return
        finally:
            self._stopped = True
            for each in (pool, self._cores):
                each.shutdown(wait=False, cancel_futures=True)

    @property
    def _windows_a_call(self) -> int:
        batch_size = self._solver().batch_size if self._waiting or self._calls else 1
        return math.ceil(_MIN_WINDOWS_A_CALL / batch_size) * batch_size

    def _start_something(self, jobs: Iterator[AnyJob], plan: Callable[[AnyJob], Plan]) -> bool:
        """Start the oldest job's next part, or else open another job, if the bounds allow."""
        if max(len(self._waiting), self._samples / _MAX_OPEN_SAMPLES_A_WINDOW) >= self._windows_a_call:
            return False
        for owner in self._open:
            if (part := owner.next_part()) is not None:
                owner.running += 1
                self._samples += part.samples
                self._resume(_Running(owner, part, part.work))
                return True
        if self._open and self._open[0].finished:
            return True
        if len(self._open) >= max(_MAX_OPEN_JOBS, self._windows_a_call) or (job := next(jobs, None)) is None:
            return False
        self._open.append(_Open(job, plan(job)))
        return True

    def _resume(self, running: _Running) -> None:
        signals, running.signals, task = running.signals, [], running.part.task
        try:
            windows = task.send(signals) if running.asked else next(task)
            while not windows:
                windows = task.send([])
        except StopIteration as stopped:
            if stopped.value is None:
                return self._end(running, None)
            self._rests.append((running, self._cores.submit(stopped.value)))
            if len(self._rests) > _MAX_RESTS:
                self._collect_rest()
        except Exception as error:
            self._end(running, error)
        else:
            running.asked = len(windows)
            self._waiting.extend((running, window) for window in windows)

    def _collect_rest(self) -> None:
        running, rest = self._rests.popleft()
        try:
            rest.result()
        except Exception as error:
            return self._end(running, error)
        self._end(running, None)

    def _end(self, running: _Running, error: Exception | None) -> None:
        running.owner.error = error or running.owner.error
        running.owner.running -= 1
        self._samples -= running.part.samples
        self._progress(running.work_left)

    def _call(self, pool: ThreadPoolExecutor) -> None:
        batch = [self._waiting.popleft() for _ in range(min(len(self._waiting), self._windows_a_call))]
        work = 0.0
        for running, _ in batch:
            share = min(running.part.work / running.part.windows, running.work_left)
            running.work_left -= share
            work += share

        def report(windows: float) -> None:
            if self._stopped:
                raise CancelledError
            self._news.put(work * windows / len(batch))

        call = pool.submit(self._solver().solve, [window for _, window in batch], report)
        call.add_done_callback(lambda _: self._news.put(0.0))
        self._calls.append(([running for running, _ in batch], call))

    def _collect(self) -> None:
        """Wait for the oldest call, and hand its signals to the tasks that asked for them."""
        askers, call = self._calls.popleft()
        while not (call.done() and self._news.empty()):
            if work := self._news.get():
                self._progress(work)
        for running, signal in zip(askers, call.result(), strict=True):
            running.signals.append(signal)
            if len(running.signals) == running.asked:
                self._resume(running)


def run_tasks(solver: Solver, tasks: Iterable[Task[Result]]) -> Iterator[Result]:
    """Yield what each task returns, in order. A task's error ends the run."""
    results: dict[Task[Result], Result] = {}

    def keep(task: Task[Result]) -> Task[None]:
        results[task] = yield from task

    def plan(task: Task[Result]) -> Plan:
        yield [Part(keep(task), samples=0, windows=1, work=0)]

    for task, error in Engine(lambda: solver).run(tasks, plan):
        if error is not None:
            raise error
        yield results.pop(task)


def together(tasks: Sequence[Task[Result]]) -> Task[list[Result]]:
    """Run tasks side by side, so that each round asks for the windows of all of them."""
    results: dict[int, Result] = {}
    answers: dict[int, list[Signal] | None] = dict.fromkeys(range(len(tasks)))
    while True:
        asked: dict[int, list[Window]] = {}
        for index, answer in answers.items():
            try:
                asked[index] = next(tasks[index]) if answer is None else tasks[index].send(answer)
            except StopIteration as finished:
                results[index] = finished.value
        if not asked:
            return [results[index] for index in range(len(tasks))]
        fills = iter((yield [window for windows in asked.values() for window in windows]))
        answers = {index: [next(fills) for _ in windows] for index, windows in asked.items()}
