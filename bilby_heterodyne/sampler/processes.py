"""Worker processes of our own, each with a pipe of its own.

The standard library's pools share one queue among their workers. A worker that is killed while it
writes to that queue leaves the others, and the main process, waiting for ever.
"""

import multiprocessing
import os
import signal
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, cast

from threadpoolctl import threadpool_limits

#: On these a run writes its checkpoint and exits.
STOP_SIGNALS = (signal.SIGINT, signal.SIGALRM, signal.SIGTERM)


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
