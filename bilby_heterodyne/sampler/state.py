"""A run's whole state between two stretches of steps, and its checkpoint file."""

import pickle
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..files import replacing
from .mixtures import Mixtures
from .tempering import Record, Replica, Tuning

FORMAT, FORMAT_VERSION = "heterodyne_mcmc checkpoint", 1


@dataclass(frozen=True)
class State:
    """
    identity: what the run is of. A checkpoint of anything else is refused.
    stretches: how many have been run. With the seed it fixes the next one's random numbers.
    round: the one under way. done: how much of the goal it has reached, from 0 to 1 or more.
    records: this round's, for each stretch one a replica.
    previous: the last round's figures and their errors, which this round's must agree with.
    """

    identity: dict[str, Any]
    seed: int
    stretches: int
    round: int
    done: float
    tuning: Tuning
    replicas: list[Replica]
    records: list[Record]
    previous: list[tuple[float, float]]
    tuning_steps: int
    calls: int
    seconds: float


def write_checkpoint(state: State, path: Path) -> None:
    """Only built-in types and arrays are stored, so that the classes here are free to move."""
    with replacing(path) as file:
        pickle.dump({"format": FORMAT, "format_version": FORMAT_VERSION} | asdict(state), file, 5)


def _same(stored: Any, wanted: Any) -> bool:
    """Values of ln L may differ by rounding, or by a grid that another machine made otherwise."""
    if isinstance(wanted, list) and wanted and isinstance(wanted[0], float):
        return bool(np.allclose(stored, wanted, rtol=0.02, atol=10))
    return bool(stored == wanted)


def read_checkpoint(path: Path, identity: dict[str, Any]) -> State | None:
    """None if there is none. bilby_pipe leaves an empty file or dictionary in place of one."""
    if not path.exists() or not path.stat().st_size:
        return None
    advice = "Move it away, or pass resume=False, to start again"
    try:
        stored = pickle.loads(path.read_bytes())
    except Exception as error:  # Unpickling a damaged file can raise anything.
        raise ValueError(f"The checkpoint {path} is damaged ({error}). {advice}") from error
    if isinstance(stored, dict) and not stored:
        return None
    if not isinstance(stored, dict) or stored.pop("format", None) != FORMAT:
        raise ValueError(f"{path} is not a checkpoint of heterodyne_mcmc. {advice}")
    if stored.pop("format_version") > FORMAT_VERSION:
        raise ValueError(f"The checkpoint {path} is from a later release of bilby_heterodyne")
    if changed := [key for key in identity if not _same(stored["identity"][key], identity[key])]:
        raise ValueError(
            f"The checkpoint {path} is of a run with other {' and '.join(changed)}. {advice}"
        )
    stored["tuning"] = Tuning(
        **stored["tuning"]
        | {"mixtures": [Mixtures(**each) for each in stored["tuning"]["mixtures"]]}
    )
    stored["replicas"] = [Replica(**each) for each in stored["replicas"]]
    stored["records"] = [Record(**each) for each in stored["records"]]
    return State(**stored)
