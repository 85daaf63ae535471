"""Progress bars that follow Bilby's log level and appear only when a step is long."""

import logging
from collections.abc import Iterable
from typing import TypeVar

from bilby.core.utils import logger
from tqdm.auto import tqdm

Item = TypeVar("Item")


def progress(items: Iterable[Item], description: str) -> Iterable[Item]:
    quiet = not logger.isEnabledFor(logging.INFO)
    return tqdm(items, desc=description, delay=1.0, leave=False, disable=quiet)


def progress_bar(description: str, total: int) -> tqdm:
    quiet = not logger.isEnabledFor(logging.INFO)
    return tqdm(desc=description, total=total, mininterval=2, miniters=0, disable=quiet)
