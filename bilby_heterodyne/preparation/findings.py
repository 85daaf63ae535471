"""What set-up's search found, in a form that spares a later set-up from repeating it.

The stored form holds only built-in types and arrays. It is a shortcut and no more: the later set-up
places and checks its own nodes, and starts from nothing if the findings do not fit its problem.
"""

import math
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from .._support.types import Floats, Point, Stored
from ..detectors.routes import FullRoute
from ..evaluation.exact import ExactTransient
from ..smc.protocol import NamedParticles
from ..waveforms.guides import is_stock_model
from .grid_builder import GridBuilder
from .route_choice import Models
from .search.exploring import Evaluated
from .search.objective import working_objective
from .search.rivals import peak_numbers
from .search.signal import Found, exact_value, find_signal, surroundings
from .search.walk import fisher_probes
from .search_priors import SearchPriors
from .settings import Settings

FORMAT_VERSION = 5
#: The exact ln L at the reference, on another machine, is the same to this.
SAME_VALUE = 1e-3


@dataclass(frozen=True, kw_only=True)
class Findings(Found):
    """The outcome of the search, with the reference and its surroundings.

    problem: from `describe_problem`. value: the reference's exact ln L ratio.
    peak: the ln L at the top of the greatest peak, or at the reference if that is higher.
    fisher: the Fisher matrix at the reference, in units of the widths of the priors.
    probes: the paper's, along the Fisher eigendirections.
    """

    problem: Stored
    reference: Point
    value: float = math.nan
    peak: float = math.nan
    fisher: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    probes: list[Point] = field(default_factory=list)

    def as_stored(self) -> Stored:
        return {"format_version": FORMAT_VERSION} | asdict(self)


def describe_problem(
    builder: GridBuilder, search_priors: SearchPriors, settings: Settings
) -> Stored:
    """What findings depend on, apart from the data and the model."""
    space = search_priors.space
    return {
        "gridded": not isinstance(builder.route, FullRoute),
        "keys": [*space.keys, *search_priors.calibration.keys],
        "bounds": [*space.low.tolist(), *space.high.tolist()],
        "fixed": {key: value for key, value in space.fixed.items() if "recalib" not in key},
        "settings": asdict(replace(settings, update_fiducial_parameters=False)),
    }


def search_findings(models: Models, problem: Stored, settings: Settings, npool: int) -> Findings:
    """Search the priors, and measure the surroundings of each peak."""
    rng = np.random.default_rng(settings.seed)
    space = models.search_priors.space
    reference, found = find_signal(models, settings.update_fiducial_parameters, npool, rng)
    if (products := models.exact.inner_products(reference)) is None:
        raise ValueError(f"The source model gives no waveform at fiducial_parameters, {reference}")
    value = float(np.sum(products[0].real - products[1] / 2))
    # A guide has the shape of a stock model's peaks, but lacks a user's own parameters.
    stock = is_stock_model(models.exact.waveform_generator)
    builder = models.explorer[1] if stock else models.builder
    objective = working_objective(builder, space, space.vector(reference)[np.newaxis])
    fisher = objective.fisher(space.vector(reference))
    probes = [space.vector(reference)]
    if not isinstance(models.builder.route, FullRoute):
        probes = list(fisher_probes(objective, probes[0], fisher, settings.chi_squared))
    numbers = peak_numbers(models.builder, found.peaks)
    named_sets = [replace(each, peak=numbers[each.peak]) for each in found.named_sets]
    for peak, number in zip(found.peaks, numbers, strict=True) if space.keys else []:
        # A peak with other masses needs a grid of its own. A mirror image does not.
        own = objective
        if abs(own.value(space.vector(peak)) - exact_value(models.exact, peak)) > 1:
            own = working_objective(builder, space, space.vector(peak)[np.newaxis])
        named_sets += [replace(each, peak=number) for each in surroundings(own, peak, rng)]
    return Findings(
        **vars(replace(found, named_sets=named_sets)),
        problem=problem,
        reference=reference,
        value=value,
        peak=max(value, exact_value(models.exact, found.peaks[0])),
        fisher=fisher,
        probes=list(map(space.point, probes)),
    )


def fitting_findings(
    stored: Stored | None, problem: Stored, exact: ExactTransient
) -> Findings | None:
    """The stored findings, if they are of this problem, these data and this model."""
    if not stored or stored.get("format_version") != FORMAT_VERSION or stored["problem"] != problem:
        return None
    if not math.isclose(
        exact_value(exact, stored["reference"]), stored["value"], abs_tol=SAME_VALUE
    ):
        return None
    parts: Stored = stored | {
        "named_sets": [NamedParticles(**each) for each in stored["named_sets"]],
        "evaluated": stored["evaluated"] and Evaluated(**stored["evaluated"]),
    }
    del parts["format_version"]
    return Findings(**parts)
