"""The engine, with plans and a solver that do nothing but record what happens."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest

from cqtdiff_jax import InputError
from cqtdiff_jax.inference.windows import Missing, Window
from cqtdiff_jax.repair.engine import Engine, run_tasks
from cqtdiff_jax.repair.tasks import Job, Part


def solver_that(solve):
    return lambda: SimpleNamespace(batch_size=8, solve=solve)


def adding_one(windows, progress):
    progress(len(windows))
    return [window.samples + 1 for window in windows]


def counting(job, start, rounds):
    signal = np.array([float(start)])
    for _ in range(rounds):
        (signal,) = yield [Window(signal, Missing(np.ones(1, bool)), 1, 0)]
    job.patches.append(signal[0])


def two_stages(job):
    yield [Part(counting(job, 10 * n, n), 1, max(n, 1), 1) for n in range(4)]
    yield [Part(counting(job, sum(job.patches), 1), 1, 1, 1)]


def jobs(count):
    return [Job(None, None, seed) for seed in range(count)]


def test_a_stage_waits_for_the_one_before_and_jobs_come_back_in_order():
    given, work, threads = jobs(50), [], set()

    def progress(done):
        work.append(done)
        threads.add(threading.current_thread())

    assert list(Engine(solver_that(adding_one), progress).run(given, two_stages)) == [
        (job, None) for job in given
    ]
    assert all(job.patches == [0, 11, 22, 33, 67] for job in given)
    assert sum(work) == pytest.approx(250) and threads == {threading.current_thread()}


def test_the_solver_works_on_later_jobs_while_the_caller_has_an_earlier_one():
    calls, caller_has_one, second_ran = [], threading.Event(), threading.Event()

    def solve(windows, progress):
        calls.append(len(windows))
        if windows[0].samples[0] == 8:
            assert caller_has_one.wait(30)
            second_ran.set()
        return adding_one(windows, progress)

    def plan(job):
        yield [Part(counting(job, job.seed, 1), 1, 1, 1)]

    finished = Engine(solver_that(solve)).run(jobs(24), plan)
    next(finished)
    caller_has_one.set()
    assert second_ran.wait(30)
    assert len(list(finished)) == 23 and calls == [8, 8, 8]


def test_the_rest_of_a_part_runs_beside_the_caller_and_before_the_next_stage():
    threads = set()

    def leaving_a_rest(job, start):
        (signal,) = yield [Window(np.array([float(start)]), Missing(np.ones(1, bool)), 1, 0)]
        return lambda: (threads.add(threading.current_thread()), job.patches.append(signal[0]))

    def plan(job):
        yield [Part(leaving_a_rest(job, n), 1, 1, 1) for n in range(40)]
        yield [Part(counting(job, sum(job.patches), 0), 1, 1, 1)]

    assert [job.patches[-1] for job, _ in Engine(solver_that(adding_one)).run(jobs(3), plan)] == [820] * 3
    assert threads and threading.current_thread() not in threads


@pytest.mark.parametrize("where", ["plan", "stage", "task", "rest"])
def test_one_jobs_fault_stops_that_job_alone(where):
    def failing():
        raise OSError("unreadable")
        yield

    def failing_later():
        yield from ()
        return lambda: next(failing())

    def plan(job):
        if job.seed == 1:
            if where == "plan":
                raise OSError("unreadable")
            yield (
                failing()
                if where == "stage"
                else [Part(failing_later() if where == "rest" else failing(), 1, 1, 1)]
            )
        yield from two_stages(job)

    done = list(Engine(solver_that(adding_one)).run(jobs(3), plan))
    assert [type(error) for _, error in done] == [type(None), OSError, type(None)]
    assert [len(job.patches) for job, _ in done] == [5, 0, 5]


def test_tasks_alone_share_batches_and_return_in_order():
    calls = []

    def solve(windows, progress):
        calls.append(len(windows))
        return adding_one(windows, progress)

    def task(start):
        (signal,) = yield [Window(np.array([float(start)]), Missing(np.ones(1, bool)), 1, 0)]
        return 1 / int(signal[0])

    solver = solver_that(solve)()
    assert list(run_tasks(solver, map(task, range(16)))) == [1 / n for n in range(1, 17)] and calls == [8, 8]
    with pytest.raises(ZeroDivisionError):
        list(run_tasks(solver, [task(-1)]))


def test_the_solvers_fault_ends_the_run():
    def solve(windows, progress):
        raise InputError("memory ran out")

    with pytest.raises(InputError, match="memory ran out"):
        list(Engine(solver_that(solve)).run(jobs(3), two_stages))


def test_an_interrupt_stops_the_solver_at_its_next_report():
    stopped = threading.Event()

    def solve(windows, progress):
        try:
            for _ in range(3000):
                progress(1e-3)
                stopped.wait(0.01)
        except BaseException:
            stopped.set()
            raise

    def interrupt(done):
        if done < 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(Engine(solver_that(solve), interrupt).run(jobs(1), two_stages))
    assert stopped.wait(20)
