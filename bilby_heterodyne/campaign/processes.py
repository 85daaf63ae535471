"""Running each event in a process that can be killed, so that no event can stop another.

A thread of this machine or of a Dask worker keeps one such process from event to event, which saves
the seconds of its imports. Dask's workers may not use `multiprocessing`, so it is a plain command.
"""

import gc
import os
import subprocess
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import Connection, Pipe

from .._support.progress import Progress
from .._support.types import Stored
from .analysis import analyse
from .events import Event
from .summary import failed_row

#: A process is replaced after so many events, so that nothing that a library keeps can pile up.
MOST_EVENTS = 25
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")

_own = threading.local()


def _leave_with_parent() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(1)


def serve(descriptor: int) -> None:
    """Answer events through the connection with this descriptor, until the parent has gone."""
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    gc.freeze()  # Every collection would otherwise go through all that was imported.
    connection = Connection(descriptor)
    connection.send("ready")
    while True:
        event = connection.recv()
        event.log.parent.mkdir(parents=True, exist_ok=True)
        with event.log.open("a") as log:
            for stream in sys.stdout, sys.stderr:  # LAL writes to these too.
                stream.flush()
                os.dup2(log.fileno(), stream.fileno())
        try:
            connection.send(analyse(event))
        except Exception as error:  # Whatever it is, it belongs in the summary.
            traceback.print_exc()
            connection.send(failed_row(event, f"{type(error).__name__}: {error}"))


class _Process:
    """A process that runs `serve`."""

    def __init__(self) -> None:
        self.connection, theirs = Pipe()
        self.events = 0
        with theirs:
            self.popen = subprocess.Popen(
                [sys.executable, "-c", f"import {__name__} as p; p.serve({theirs.fileno()})"],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | ONE_THREAD,
            )

    def answer(self, event: Event, time_limit: float | None) -> Stored:
        if not self.events:
            self.connection.recv()  # Its imports do not count towards the limit.
        self.events += 1
        self.connection.send(event)
        if not self.connection.poll(time_limit):
            raise TimeoutError
        return self.connection.recv()

    def stop(self) -> int:
        with self.popen, self.connection:
            self.popen.kill()
        return self.popen.returncode


def run_event(event: Event, time_limit: float | None) -> Stored:
    """The event's row of the summary, from this thread's process."""
    process = vars(_own).pop("process", None) or _Process()
    try:
        row = process.answer(event, time_limit)
    except TimeoutError:
        process.stop()
        return failed_row(event, f"it passed the time limit of {time_limit:g} s")
    except (EOFError, OSError):
        return failed_row(event, f"its process died with code {process.stop()}. See {event.log}")
    if process.events < MOST_EVENTS:
        _own.process = process
    else:
        process.stop()
    return row


@contextmanager
def _threads(count: int) -> Iterator[Executor]:
    processes: list[dict[str, _Process]] = []
    pool = ThreadPoolExecutor(count, initializer=lambda: processes.append(vars(_own)))
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for own in filter(None, processes):
            own.pop("process").stop()


@contextmanager
def _dask(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError as error:
        raise ValueError("--scheduler needs Dask: install the dask extra") from error
    with Client(address) as client:
        yield client.get_executor(pure=False)


def run_events(
    events: Sequence[Event], processes: int, scheduler: str | None, time_limit: float | None
) -> list[Stored]:
    """The events' rows, in order. They run on Dask if the address of a `scheduler` is given."""
    # The latest events give the pace, since those that were already finished take no time.
    times = deque([time.monotonic()], maxlen=40)
    with ExitStack() as stack:
        executor = stack.enter_context(_dask(scheduler) if scheduler else _threads(processes))
        report = stack.enter_context(Progress("bilby_heterodyne run", len(events)))
        futures = [executor.submit(run_event, event, time_limit) for event in events]
        for done, _ in enumerate(as_completed(futures), 1):
            times.append(time.monotonic())
            left = (times[-1] - times[0]) / (len(times) - 1) * (len(events) - done)
            report.reach(done, f"events, and about {left / 60:.0f} minutes left")
    # Dask gives up on an event whose workers have died several times.
    return [
        failed_row(event, repr(future.exception())) if future.exception() else future.result()
        for event, future in zip(events, futures, strict=True)
    ]
