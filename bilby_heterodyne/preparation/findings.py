"""What set-up's search and trials found, in a form that spares a later set-up from repeating them.

The stored form holds only built-in types and arrays. It is a shortcut and no more: the later set-up
checks the grids again, and starts from nothing if the findings do not fit its problem.
"""

import math
from dataclasses import asdict, dataclass, replace

from .._support.types import DOMAIN_ERRORS, Floats, Point, Stored
from ..evaluation.exact import ExactTransient
from .grid_builder import GridBuilder
from .search_priors import SearchPriors
from .settings import Settings
from .verdict import GridPlan

FORMAT_VERSION = 1
#: The exact ln L at the reference, on another machine, is the same to this.
SAME_VALUE = 1e-3


@dataclass(frozen=True)
class Findings:
    """The outcome of the slow steps.

    problem: from `describe_problem`. value: the reference's exact ln L ratio.
    guess: the user's, at which the model was tried to find the route and the band.
    fisher: the Fisher matrix at the reference, in units of the widths of the priors.
    probes: the paper's, along the Fisher eigendirections.
    pilot_points: points that spread like the posterior, but are not samples of it.
    plan: None if no grids were tried.
    """

    problem: Stored
    reference: Point
    value: float
    guess: Point
    fisher: Floats
    probes: list[Point]
    pilot_points: list[Point]
    plan: GridPlan | None

    def as_stored(self) -> Stored:
        return {"format_version": FORMAT_VERSION} | asdict(self)


def describe_problem(
    exact: ExactTransient,
    builder: GridBuilder,
    gridded: bool,
    search_priors: SearchPriors,
    settings: Settings,
) -> Stored:
    """What findings depend on, apart from the data and the model."""
    space = search_priors.space
    return {
        "route": [builder.route.name, *builder.route.harmonics, gridded],
        "bins": [len(builder.data.frequencies), *builder.data.frequencies[[0, -1]].tolist()],
        "keys": [*space.keys, *search_priors.calibration.keys],
        "bounds": [*space.low.tolist(), *space.high.tolist()],
        "fixed": dict(space.fixed),
        "marginalized": list(exact.marginalized_parameters),
        "settings": asdict(replace(settings, update_fiducial_parameters=False)),
    }


def as_tried(search_priors: SearchPriors, stored: Stored | None) -> SearchPriors:
    """With the guess of the stored findings, so that trying the model gives what it gave then."""
    return replace(search_priors, guess=stored.get("guess", {})) if stored else search_priors


def fitting_findings(stored: Stored, problem: Stored, exact: ExactTransient) -> Findings | None:
    """The stored findings, if they are of this problem, these data and this model."""
    if stored.get("format_version") != FORMAT_VERSION or stored["problem"] != problem:
        return None
    try:
        value = exact.detector_values(stored["reference"]).sum()
    except DOMAIN_ERRORS:
        return None
    if not math.isclose(value, stored["value"], abs_tol=SAME_VALUE):
        return None
    parts: Stored = stored | {"plan": stored["plan"] and GridPlan(**stored["plan"])}
    del parts["format_version"]
    return Findings(**parts)
