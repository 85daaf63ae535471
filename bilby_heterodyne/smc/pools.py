"""Running a worker's tasks in this process, in processes of our own, or in the user's pool.

The standard library's pools share one queue among their workers. A worker that is killed while it
writes to that queue leaves the others, and the main process, waiting for ever.
"""

import multiprocessing
import os
import pickle
import signal
import threading
import time
import traceback
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, Generic, Protocol, Self, TypeVar, cast

from threadpoolctl import threadpool_limits

from .._support.progress import Progress

#: On these a run writes its checkpoint and exits.
STOP_SIGNALS = (signal.SIGINT, signal.SIGALRM, signal.SIGTERM)

Task = TypeVar("Task")
Answer = TypeVar("Answer")

#: What a user's pool's process or thread keeps from one task to the next.
_kept = threading.local()


def _leave_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _serve(worker: Callable, pipe: Connection) -> None:
    # A scheduler signals every process of a job. These wait for the main one to checkpoint.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    threadpool_limits(1)
    while True:
        task = pipe.recv()
        try:
            pipe.send((worker(task), None))
        except Exception as error:  # It is raised again in the main process.
            error.add_note(f"In a worker process:\n{traceback.format_exc()}")
            pipe.send((None, error))


class Processes:
    """So many processes that apply `worker` to tasks, until `close` or the main process's end."""

    def __init__(self, worker: Callable, count: int) -> None:
        self._processes: dict[Connection, multiprocessing.Process] = {}
        for _ in range(count):
            ours, theirs = multiprocessing.Pipe()
            process = multiprocessing.Process(target=_serve, args=(worker, theirs))
            process.start()
            theirs.close()
            self._processes[ours] = process

    def _finished(self, tasks: Sequence) -> Iterator[tuple[int, tuple[Any, Exception | None]]]:
        """Each task's index and reply, as they come."""
        waiting = list(enumerate(tasks))[::-1]
        busy: dict[Connection, int] = {}
        try:
            while waiting or busy:
                for pipe in self._processes.keys() - busy.keys():
                    if waiting:
                        busy[pipe], task = waiting.pop()
                        pipe.send(task)
                for pipe in cast(list[Connection], wait(busy)):
                    yield busy.pop(pipe), pipe.recv()
        except (EOFError, OSError):
            raise ChildProcessError(
                "A worker process died, as happens when memory is short or a waveform model "
                "crashes. Run again, with a lower npool if memory was short"
            ) from None

    def map(self, tasks: Sequence) -> Iterator:
        """The answers, in the tasks' order. After an error, only `close` may be called."""
        answers = {}
        given = 0
        for index, (answer, error) in self._finished(tasks):
            if error:
                raise error
            answers[index] = answer
            while given in answers:
                yield answers.pop(given)
                given += 1

    def close(self) -> None:
        for pipe, process in self._processes.items():
            process.kill()
            process.join()
            pipe.close()


class UserPool(Protocol):
    """A user's own pool, such as a `multiprocessing.Pool`, or schwimmbad's `MPIPool`."""

    def map(self, function: Callable, tasks: Iterable) -> Iterable: ...


def pool_size(pool: UserPool) -> int:
    """The number of its workers, by the names that the usual pools have for it."""
    sizes = (getattr(pool, name, None) for name in ("size", "_processes", "_max_workers"))
    return next((size for size in sizes if isinstance(size, int)), 1)


def _run_in_users_pool(parcel: tuple[str, bytes | None, object]) -> object:
    """Run a task in a worker of the user's pool.

    None asks for the task again with the pickled worker, which is too large to send always.
    """
    token, pickled, task = parcel
    if getattr(_kept, "token", None) != token:
        if pickled is None:
            return None
        _kept.token = token
        _kept.worker = pickle.loads(pickled)
    return _kept.worker(task)


class Workers(Generic[Task, Answer]):
    """Applies `worker` to lists of tasks. A user's pool is used and left open.

    While it is open, numerical libraries have one thread in this process and in each of our own.
    Our matrices are small, so more threads only take the other processes' cores.

    after_task: is called after each answer, and may raise to abandon the rest.
    seconds: how long it has spent on them, by the clock.
    """

    def __init__(
        self,
        worker: Callable[[Task], Answer],
        count: int,
        pool: UserPool | None,
        after_task: Callable[[], None] = lambda: None,
    ) -> None:
        self._after_task = after_task
        self._worker = worker
        self._pool = pool
        self._token = uuid.uuid4().hex
        self._pickled = pickle.dumps(worker) if pool is not None else None
        self._own = None
        self.seconds = 0.0
        if pool is None and count > 1:
            self._own = Processes(worker, count)

    def __call__(self, tasks: Sequence[Task]) -> list[Answer]:
        began = time.perf_counter()
        answers = []
        with Progress("This round's tasks", len(tasks)) as report:
            for answer in self._map(tasks):
                answers.append(answer)
                report.reach(len(answers))
                self._after_task()
        self.seconds += time.perf_counter() - began
        return answers

    def _map(self, tasks: Sequence[Task]) -> Iterable[Answer]:
        if self._own:
            return self._own.map(tasks)
        if self._pool is None:
            return map(self._worker, tasks)
        answers = list(self._pool.map(_run_in_users_pool, [(self._token, None, t) for t in tasks]))
        if again := [index for index, answer in enumerate(answers) if answer is None]:
            parcels = [(self._token, self._pickled, tasks[index]) for index in again]
            for index, answer in zip(
                again, self._pool.map(_run_in_users_pool, parcels), strict=True
            ):
                answers[index] = answer
        return answers

    def __enter__(self) -> Self:
        self._thread_limits = threadpool_limits(1)
        return self

    def __exit__(self, *_: object) -> None:
        self._thread_limits.restore_original_limits()
        if self._own:
            self._own.close()
