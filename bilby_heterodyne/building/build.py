"""The steps of set-up, in order."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from bilby.core.utils import logger

from ..aliases import Floats, Point
from ..exact import ExactTransient
from ..ladder import Anchor, Ladder
from ..marginalization.scheme import Scheme, read_scheme
from ..options import Settings
from ..reference.probes import fisher_probes
from ..reference.workshop import Roles
from ..signal.routes import FullRoute, count_harmonics
from .checking import Job, checked_ladder
from .drifting import Drifts, whiten_along_reference, whiten_for_search
from .peak import better_of, explore, find_peaks
from .problem import Problem, open_workshop, pose_problem
from .summary import Summary


@dataclass(frozen=True)
class Built:
    """
    ladder: None where the exact likelihood answers everything.
    fisher: the Fisher matrix at the reference, in units of the widths of the problem's space.
    probes: the paper's, along the Fisher eigendirections.
    typical: points that spread like the posterior.
    """

    ladder: Ladder | None
    summary: Summary
    problem: Problem
    scheme: Scheme
    roles: Roles
    reference: Anchor
    fisher: Floats
    probes: list[Point]
    typical: list[Point]


def _reference(exact: ExactTransient, point: Point) -> tuple[Anchor, float]:
    """The point with its exact ln L, and its SNR."""
    if (products := exact.inner_products(point)) is None:
        raise ValueError(f"The source model gives no waveform at fiducial_parameters, {point}")
    overlaps, norms = products
    return Anchor(point, exact.view(point), overlaps.real - norms / 2), float(np.sqrt(norms.sum()))


def build(
    exact: ExactTransient, priors: Any, guess: Point, settings: Settings, drifts: Drifts
) -> Built:
    rng = np.random.default_rng(settings.seed)
    scheme, problem = read_scheme(exact), pose_problem(exact, priors, guess)
    if drifts:
        whiten_for_search(exact, drifts, problem.space)
    workshop, reasons = open_workshop(exact, scheme, problem, rng)
    if scheme.phase and count_harmonics(exact.waveform_generator) > 1:
        logger.warning(
            "Phase marginalization is not valid for a waveform with higher harmonics. The values "
            "are Bilby's, but the posterior will be biased: set phase_marginalization=False"
        )
    space, route = problem.space, workshop.route
    update = problem.has_priors and (settings.update_fiducial_parameters or not problem.guess)
    peaks = find_peaks(workshop, problem, scheme, update, rng)
    if drifts:
        workshop = whiten_along_reference(exact, drifts, workshop, space, space.point(peaks[0]))
    ladder, errors, probes, typical = None, np.zeros(0), [], []
    fisher = np.zeros((len(space.keys), len(space.keys)))
    if isinstance(route, FullRoute):
        point = space.point(peaks[0])
        point = better_of(exact, problem, point) if update else point
        reference, snr = _reference(exact, point)
    else:
        posterior = explore(workshop, exact, problem, peaks, update, rng)
        point = posterior.reference
        reference, snr = _reference(exact, point)
        job = Job(exact, workshop, route, problem, scheme, settings, posterior, [reference], rng)
        fisher = posterior.objective.fisher(space.vector(point))
        vectors = fisher_probes(
            posterior.objective, space.vector(point), fisher, settings.chi_squared
        )
        probes = [space.point(vector) for vector in vectors]
        typical = [space.point(vector) for vector in np.concatenate(posterior.chain[::-8])]
        ladder, errors, failures = checked_ladder(job, probes)
        if failures:
            ladder, errors, reasons = None, np.zeros(0), failures
            route = FullRoute(exact.waveform_generator, exact.interferometers)

    jitter = {"time_jitter": 0.0} if scheme.times and scheme.times.jitter else {}
    summary = Summary(
        route=route.name,
        route_description=route.description,
        fallback_reasons=reasons,
        dynamic_spectra=list(drifts),
        harmonics=list(route.harmonics),
        fiducial_parameters={key: float(value) for key, value in (point | jitter).items()},
        reference_snr=snr,
        reference_log_likelihood_ratio=float(reference.values.sum()),
        frequency_bins=len(workshop.data.frequencies),
        nodes=[rung.grid.layout.size for rung in ladder.rungs] if ladder else [],
        checked_points=len(errors),
        mean_error=float(errors.mean()) if ladder else 0.0,
        max_error=float(errors.max(initial=0.0)),
        settings=replace(settings, update_fiducial_parameters=update),
    )
    if reasons:
        because = "; ".join(reasons)
        logger.warning(f"Heterodyned likelihood: slower ({route.name} route), because {because}")
    logger.info(str(summary))
    return Built(
        ladder, summary, problem, scheme, workshop.roles, reference, fisher, probes, typical
    )
