"""Progress of long steps: a bar on a terminal, and a plain log line now and then elsewhere."""

import logging
import sys
import time
from collections.abc import Iterator, Sequence
from typing import ClassVar, Self, TypeVar

from bilby.core.utils import logger
from tqdm.auto import tqdm

Item = TypeVar("Item")

#: Seconds between log lines: a day's run then writes under 1500 of them.
LOG_INTERVAL = 60.0
#: A step that ends within this many seconds shows no bar.
BAR_DELAY = 1.0


class Progress:
    """Reports a count that never falls. It is silent if Bilby's log level is above INFO.

    Steps within another share its clock, so that many short ones still write a line now and then.
    """

    _open: ClassVar[list["Progress"]] = []

    def __init__(self, description: str, total: int) -> None:
        self.description = description
        self.total = total
        self.count = 0
        self._logged = time.monotonic()
        interactive = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
        self._bar = None
        if interactive and logger.isEnabledFor(logging.INFO):
            self._bar = tqdm(desc=description, total=total, delay=BAR_DELAY, leave=False)

    def reach(self, count: int, note: str = "") -> None:
        self.count = min(max(count, self.count), self.total)
        outermost = next(iter(self._open), self)
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(self.count - self._bar.n)
        elif time.monotonic() > outermost._logged + LOG_INTERVAL:
            outermost._logged = time.monotonic()
            logger.info(f"{self.description}: {self.count} of {self.total} {note}".rstrip())

    def __enter__(self) -> Self:
        self._open.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._open.remove(self)
        if self._bar is not None:
            self._bar.close()


def progress(items: Sequence[Item], description: str) -> Iterator[Item]:
    with Progress(description, len(items)) as report:
        for done, item in enumerate(items, 1):
            yield item
            report.reach(done)
