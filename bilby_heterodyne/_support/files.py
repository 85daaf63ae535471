"""Writing a file so that a reader sees all of it or none of it."""

import itertools
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from bilby.core.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@contextmanager
def _drafting(path: str | os.PathLike[str]) -> Iterator[Path]:
    """The name of a file that takes the place of `path` if the block ends without an error."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield draft
        with draft.open("rb") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` once it is whole."""
    with _drafting(path) as draft, draft.open("wb") as file:
        yield file


def save_result(result: Result, path: Path) -> None:
    """Save one of Bilby's results, in the format of the file's extension."""
    with _drafting(path) as draft:
        result.save_to_file(filename=str(draft), outdir=str(path.parent), extension=path.suffix[1:])


def set_aside(path: Path, tag: str) -> Path:
    """Rename a file to one with this tag before its extension, and replace no other."""
    tags = (f"{tag}_{number}" if number else tag for number in itertools.count())
    names = (path.with_suffix(f".{each}{path.suffix}") for each in tags)
    return path.rename(next(name for name in names if not os.path.lexists(name)))


def new_figure(width: float, height: float) -> "Figure":
    """Make a figure of this size in inches.

    Matplotlib takes most of a second to import, and few runs draw.
    """
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: "Figure", path: str | os.PathLike[str]) -> None:
    """Save a Matplotlib figure, in the format of the file's extension."""
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=110)
