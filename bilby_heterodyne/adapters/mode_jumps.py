"""Jumps between the known modes of a binary's sky position, phase and polarization."""

from dataclasses import dataclass

import numpy as np
from bilby.gw.detector import InterferometerList
from scipy.spatial.transform import Rotation

from .._support.types import Floats, Point
from ..detectors.response import site_delay
from ..parameters.space import PERIODS, Space
from ..sampler.protocol import Jump

ANGLES = ("psi", "phase", "delta_phase", "theta_jn", "cos_theta_jn", "ra", "dec", "azimuth")


@dataclass(frozen=True)
class Modes:
    """The jumps that a network's symmetries suggest.

    columns: the index of each parameter that the jumps may change.
    sites: (detectors, 3), such that a detector's delay is this times the source's direction.
    """

    space: Space
    columns: dict[str, int]
    sites: Floats

    def _mirror_sky(self, p: dict[str, Floats], rng: np.random.Generator) -> Floats:
        """Move to another position with the same delays. Returns ln of the Jacobian.

        The walkers' aligned time keeps the arrival times in place.
        """
        count = len(p["ra"])
        ring = np.cos(p["dec"])
        old = np.column_stack([ring * np.cos(p["ra"]), ring * np.sin(p["ra"]), np.sin(p["dec"])])
        _, lengths, axes = np.linalg.svd(self.sites - self.sites[0])
        if len(lengths) > 1 and lengths[1] > 0.02 * lengths[0]:  # Through the detectors' plane.
            new = old - 2 * np.outer(old @ axes[2], axes[2])
        else:  # About the line between two sites.
            angles = rng.uniform(-np.pi, np.pi, count) * rng.choice([0.1, 1], count)
            new = Rotation.from_rotvec(np.outer(angles, axes[0])).apply(old)
        p["ra"] = np.arctan2(new[:, 1], new[:, 0])
        p["dec"] = np.arcsin(new[:, 2].clip(-1, 1))
        return np.log(ring / np.cos(p["dec"]))

    def jump(self, cube: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """New points, and ln of their Hastings factors. Each jump is as likely as its reverse."""
        priors = self.space.priors
        count = len(cube)
        old = {key: priors[key].rescale(cube[:, column]) for key, column in self.columns.items()}
        p = dict(old)
        log_factor = np.zeros(count)
        if rng.uniform() < 0.5:
            turns = np.pi / 2 * rng.integers(4, size=(2, count))
            for key, turn in (("psi", turns[0]), ("phase", turns[1]), ("delta_phase", turns[1])):
                if key in p:
                    p[key] = p[key] + turn
        else:
            if "ra" in p and "dec" in p and len(self.sites):
                log_factor += self._mirror_sky(p, rng)
            for key in {"psi", "azimuth"} & set(p):
                p[key] = np.full(count, np.nan)
            flip = rng.uniform(size=count) < 0.5
            for key, middle in (("theta_jn", np.pi / 2), ("cos_theta_jn", 0.0)):
                if key in p:
                    p[key] = np.where(flip, 2 * middle - p[key], p[key])
        cube = cube.copy()
        for key, column in self.columns.items():
            if np.isnan(p[key][0]):  # Drawn afresh from the prior.
                cube[:, column] = rng.uniform(size=count)
            elif p[key] is not old[key]:
                prior = priors[key]
                value = p[key]
                if key in PERIODS:
                    value = prior.minimum + (value - prior.minimum) % PERIODS[key]
                with np.errstate(divide="ignore", invalid="ignore"):
                    log_factor += prior.ln_prob(value) - prior.ln_prob(old[key])
                cube[:, column] = prior.cdf(value)
        return cube, log_factor


def known_modes(space: Space, interferometers: InterferometerList, reference: Point) -> Jump | None:
    keys = [key for key in ANGLES if space.is_independent(key)]
    # Wrapping is its own reverse only over a prior that spans no more than one period.
    spans = dict(zip(space.keys, space.high - space.low, strict=True))
    columns = {key: space.keys.index(key) for key in keys if spans[key] <= PERIODS.get(key, np.inf)}
    time = (reference | space.fixed).get("geocent_time", interferometers.start_time)
    sites = np.array([site_delay(ifo, time) for ifo in interferometers])
    return Modes(space, columns, sites if sites.any() else sites[:0]).jump if columns else None
