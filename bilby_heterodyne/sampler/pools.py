"""Running a worker's tasks in this process, in processes of our own, or in the user's pool."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Generic, Protocol, Self, TypeVar

from threadpoolctl import threadpool_limits

Task = TypeVar("Task")
Answer = TypeVar("Answer")

#: On these a run writes its checkpoint and exits.
STOP_SIGNALS = (signal.SIGINT, signal.SIGALRM, signal.SIGTERM)
#: The seconds for which a worker outlives a SIGTERM.
GRACE = 2.0
#: What a pool's process or thread keeps from one task to the next.
_kept = threading.local()


class UserPool(Protocol):
    """Such as a `multiprocessing.Pool`, or schwimmbad's `MPIPool`."""

    def map(self, function: Callable, tasks: Iterable) -> Iterable: ...


def pool_size(pool: UserPool) -> int:
    """The number of its workers, by the names that the usual pools have for it."""
    sizes = (getattr(pool, name, None) for name in ("size", "_processes", "_max_workers"))
    return next((size for size in sizes if isinstance(size, int)), 1)


def _leave_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _leave_soon(*_: object) -> None:
    timer = threading.Timer(GRACE, os._exit, [1])
    timer.daemon = True
    timer.start()


def _start_process(worker: Callable) -> None:
    # A scheduler signals every process of a job. One that died at once could take a queue's lock
    # with it, so these wait for the main process to checkpoint and dismiss them. But a broken pool
    # ends its workers by SIGTERM, and waits for them.
    for number in STOP_SIGNALS:
        signal.signal(number, _leave_soon if number == signal.SIGTERM else signal.SIG_IGN)
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    threadpool_limits(1)
    _kept.worker = worker


def _run_in_own_process(task: object) -> object:
    return _kept.worker(task)


def _run_in_users_pool(parcel: tuple[str, bytes | None, object]) -> object:
    """None asks for the task again with the pickled worker, which is too large to send always."""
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
            self._own = ProcessPoolExecutor(count, initializer=_start_process, initargs=(worker,))

    def __call__(self, tasks: Sequence[Task]) -> list[Answer]:
        began = time.perf_counter()
        answers = []
        try:
            for answer in self._map(tasks):
                answers.append(answer)
                self._after_task()
        except BrokenProcessPool as error:
            raise BrokenProcessPool(
                "A worker process died, as happens when memory is short or a waveform model "
                "crashes. Run again, with a lower npool if memory was short"
            ) from error
        self.seconds += time.perf_counter() - began
        return answers

    def _map(self, tasks: Sequence[Task]) -> Iterable[Answer]:
        if self._own:
            return self._own.map(_run_in_own_process, tasks)  # type: ignore[arg-type]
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
            self._own.shutdown(cancel_futures=True)
