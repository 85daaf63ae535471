"""Progress of long steps: a bar on a terminal, and a plain log line now and then elsewhere."""

import logging
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import ClassVar, Self, TypeVar

from bilby.core.utils import logger
from tqdm.auto import tqdm

Item = TypeVar("Item")

#: Seconds between log lines, which leaves a slow machine time to write one in every minute.
LOG_INTERVAL = 50.0
#: A step that ends within this many seconds shows no bar.
BAR_DELAY = 1.0


class Progress:
    """Reports a count that never falls. It is silent if Bilby's log level is above INFO.

    The outermost step writes the lines, for all the steps within it too. It does so from a thread,
    so that a slow waveform model or a long compilation cannot keep them back.
    """

    _open: ClassVar[list["Progress"]] = []

    def __init__(self, description: str, total: int) -> None:
        self.description = description
        self.total = total
        self.count = 0
        self.note = ""
        self._ended = threading.Event()
        interactive = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
        self._bar = None
        if interactive and logger.isEnabledFor(logging.INFO):
            self._bar = tqdm(desc=description, total=total, delay=BAR_DELAY, leave=False)

    def __str__(self) -> str:
        return f"{self.description}: {self.count} of {self.total} {self.note}".rstrip()

    def reach(self, count: int, note: str = "") -> None:
        self.count = min(max(count, self.count), self.total)
        self.note = note
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(self.count - self._bar.n)

    def _report(self) -> None:
        while not self._ended.wait(LOG_INTERVAL):
            if self._bar is not None:
                self._bar.update(0)
            else:
                logger.info(". ".join(map(str, self._open.copy())))

    def __enter__(self) -> Self:
        if not self._open:
            threading.Thread(target=self._report, daemon=True).start()
        self._open.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._open.remove(self)
        if self._bar is not None:
            self._bar.close()


def progress(items: Sequence[Item], description: str) -> Iterator[Item]:
    with Progress(description, len(items)) as report:
        for done, item in enumerate(items, 1):
            yield item
            report.reach(done)
