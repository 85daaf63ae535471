"""The user's starting guess, checked and translated to the sampled basis and frame."""

import contextlib
import difflib
import math
import re
from collections.abc import Callable, Collection, Container, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from bilby.core.prior import Cosine, DeltaFunction, Prior, Sine, Uniform
from bilby.core.utils import logger
from bilby.gw import conversion
from bilby.gw.detector import Interferometer, InterferometerList, get_empty_interferometer
from bilby.gw.likelihood import GravitationalWaveTransient

from .._support.options import read_number, unwrap
from .._support.types import Conversion, Floats, Parameters, Point, View
from .space import PERIODS

#: Parameters of a compact binary, in any of Bilby's bases.
PHYSICAL = re.compile(
    r"(mass_[12]|chirp_mass|total_mass)(_source)?|(symmetric_)?mass_ratio|(a|chi|lambda)_[12]"
    r"|chi_[12]_in_plane"
    r"|(cos_)?(tilt_[12]|theta_jn)|phi_(12|jl)|(delta_)?(phase|lambda_tilde)|ra|dec|psi|zenith"
    r"|azimuth|luminosity_distance|redshift|(geocent|[A-Z]\d)_time"
)


@dataclass(frozen=True)
class Frame:
    """The frame in which a likelihood takes its parameters. The fields have Bilby's names."""

    reference_frame: str | InterferometerList
    time_reference: str
    reference_ifo: Interferometer | None

    @classmethod
    def of(cls, likelihood: GravitationalWaveTransient) -> Self:
        return cls(likelihood.reference_frame, likelihood.time_reference, likelihood.reference_ifo)

    @property
    def is_geocentric(self) -> bool:
        return isinstance(self.reference_frame, str) and "geocent" in self.time_reference

    @property
    def time_key(self) -> str:
        return f"{self.time_reference}_time"

    @property
    def sky_keys(self) -> tuple[str, str]:
        """The names of the longitude and of the polar coordinate."""
        return ("ra", "dec") if isinstance(self.reference_frame, str) else ("azimuth", "zenith")

    def taking(self, keys: Container[str]) -> "Frame":
        """The frame of parameters with these names, to which Bilby falls back in part or whole."""
        sky = self.reference_frame if "zenith" in keys and "azimuth" in keys else "sky"
        if self.time_key in keys:
            return Frame(sky, self.time_reference, self.reference_ifo)
        return Frame(sky, "geocent", None)

    def view(self, parameters: Parameters) -> Parameters:
        """The parameters with `ra`, `dec` and `geocent_time`, as the detectors take them."""
        if self.is_geocentric or (frame := self.taking(parameters)).is_geocentric:
            return parameters
        sky = GravitationalWaveTransient.get_sky_frame_parameters(frame, parameters=parameters)
        return {**parameters, **sky}


def direction(longitude: float, latitude: float) -> Floats:
    """(3,), the unit vector."""
    ring = math.cos(latitude)
    return np.array([ring * math.cos(longitude), ring * math.sin(longitude), math.sin(latitude)])


def unknown_keys(keys: Iterable[str]) -> list[str]:
    """The keys that are not Bilby's names for a binary's parameters, such as a user's own."""
    return [key for key in keys if not PHYSICAL.fullmatch(key)]


def _as_mapping(guess: object) -> Parameters:
    if isinstance(guess, list | tuple) and all(isinstance(part, str) for part in guess):
        guess = ",".join(guess)
    if isinstance(guess, str):
        items = [re.split("[:=]", item) for item in guess.strip(" {}").split(",") if item.strip()]
        if all(len(item) == 2 for item in items):
            return {str(unwrap(key)): value for key, value in items}
    elif hasattr(guess, "items"):
        return dict(guess.items())
    raise ValueError(f"fiducial_parameters must map parameter names to numbers, not {guess!r}")


def read_guess(guess: object, sampled: Collection[str]) -> Point:
    """The guess's numbers. A row of a posterior may hold other things, which are passed over."""
    if unwrap(guess) is None:
        return {}
    point = {}
    for key, value in _as_mapping(guess).items():
        needed = key in sampled or PHYSICAL.fullmatch(key)
        try:
            point[key] = read_number(f"{key} in fiducial_parameters", value)
        except ValueError:
            if needed:
                raise
        unused = [name for name in sampled if name not in point]
        if not needed and (meant := difflib.get_close_matches(key, unused, 1, 0.9)):
            logger.warning(f"fiducial_parameters has {key}, which is not used. Is it {meant[0]}?")
    for key, value in point.items():
        if (
            ("mass" in key or key == "luminosity_distance")
            and PHYSICAL.fullmatch(key)
            and value <= 0
        ):
            raise ValueError(f"{key} in fiducial_parameters must be positive, not {value:g}")
    return point


def check_guessed_time(
    guess: Parameters, priors: Parameters, start: float, duration: float
) -> None:
    for key, time in guess.items():
        if (
            key.endswith("_time")
            and PHYSICAL.fullmatch(key)
            and not start <= time <= start + duration
        ):
            prior = priors.get(key)
            if not getattr(prior, "minimum", math.inf) <= time <= getattr(prior, "maximum", 0):
                raise ValueError(
                    f"{key} in fiducial_parameters is {time}, outside the data, which run from "
                    f"{start} to {start + duration}"
                )


def _derivations(p: Point) -> dict[str, Callable[[], float]]:
    """Other bases, from the one that Bilby's waveforms take. Each raises KeyError if it cannot."""

    def tides() -> tuple[float, ...]:
        return p["lambda_1"], p["lambda_2"], p["mass_1"], p["mass_2"]

    def redshift() -> float:
        return float(conversion.luminosity_distance_to_redshift(p["luminosity_distance"]))

    rules: dict[str, Callable[..., float]] = {
        "redshift": redshift,
        "comoving_distance": lambda: p["luminosity_distance"] / (1 + redshift()),
        "cos_theta_jn": lambda: math.cos(p["theta_jn"]),
        "delta_phase": lambda: p["phase"] + np.sign(math.cos(p["theta_jn"])) * p["psi"],
        "lambda_tilde": lambda: conversion.lambda_1_lambda_2_to_lambda_tilde(*tides()),
        "delta_lambda_tilde": lambda: conversion.lambda_1_lambda_2_to_delta_lambda_tilde(*tides()),
    }
    for mass in ("mass_1", "mass_2", "chirp_mass", "total_mass"):
        rules[f"{mass}_source"] = lambda mass=mass: p[mass] / (1 + redshift())
    for body in "12":
        rules[f"cos_tilt_{body}"] = lambda n=body: math.cos(p[f"tilt_{n}"])
        rules[f"chi_{body}"] = lambda n=body: p[f"a_{n}"] * math.cos(p[f"tilt_{n}"])
        rules[f"chi_{body}_in_plane"] = lambda n=body: p[f"a_{n}"] * math.sin(p[f"tilt_{n}"])
    return rules


def _in_frame(p: Point, time_key: str, view: View, sky: bool) -> None:
    """Add the time, and unless `sky` the zenith and azimuth, of the likelihood's frame."""

    def delay(key: str, time: float) -> float:
        if key == "geocent_time" or "ra" not in p or "dec" not in p:
            return 0.0
        ifo = get_empty_interferometer(key.removesuffix("_time"))
        return float(ifo.time_delay_from_geocenter(p["ra"], p["dec"], time))

    given = [key for key in p if key.endswith("_time") and PHYSICAL.fullmatch(key)]
    if given and time_key not in p:
        time = p[given[0]]
        p[time_key] = time + (delay(time_key, time) - delay(given[0], time))
    if not sky and "zenith" not in p and {"ra", "dec", time_key} <= set(p):
        poles = [(np.pi / 2, 0.0), (np.pi / 2, np.pi / 2), (0.0, 0.0)]
        seen = [view({"zenith": z, "azimuth": a, time_key: p[time_key]}) for z, a in poles]
        axes = np.array([direction(each["ra"], each["dec"]) for each in seen])
        x, y, z = axes @ direction(p["ra"], p["dec"])
        p["zenith"] = math.acos(min(max(z, -1), 1))
        p["azimuth"] = math.atan2(y, x) % (2 * np.pi)


def translate_guess(
    guess: Parameters,
    keys: Collection[str],
    convert: Conversion,
    time_key: str,
    view: View,
) -> Point:
    """The values of those `keys` that the guess determines."""
    known = dict(guess)
    # A conversion fails on, or fills in zeros for, what a partial guess leaves out.
    for attempt in (convert, conversion.convert_to_lal_binary_black_hole_parameters):
        with contextlib.suppress(KeyError, TypeError):
            converted = attempt(dict(guess))[0]
            filled = {"phi_12", "phi_jl", "lambda_1", "lambda_2"}
            known = {k: v for k, v in converted.items() if k not in filled or v != 0} | known
            break
    if "mass_1" in known and "mass_2" in known:
        known = conversion.generate_mass_parameters(known) | known
    _in_frame(known, time_key, view, sky="zenith" not in keys)
    for key, rule in _derivations(known).items():
        if key in keys and key not in known:
            with contextlib.suppress(KeyError):
                known[key] = rule()
    return {key: float(known[key]) for key in keys if key in known}


def stand_in_prior(key: str, guess: Parameters) -> Prior:
    """A range around the guess to place probes in, for a parameter that has no prior."""
    value = guess[key]
    body = key[-1]
    aligned = guess.get(f"a_{body}") == 0 or guess.get(f"tilt_{body}") in (0, np.pi)
    if key in PERIODS:
        return Uniform(0, PERIODS[key], boundary="periodic")
    if key in ("theta_jn", "zenith") or (key in ("tilt_1", "tilt_2") and not aligned):
        return Sine()
    if key == "dec":
        return Cosine()
    if not PHYSICAL.fullmatch(key) or value == 0:
        return DeltaFunction(value)
    spread = value * min(0.01 * value, 0.3)
    ranges = {
        "_time": (value - 0.1, value + 0.1),
        "luminosity_distance": (value / 5, value * 3),
        "symmetric": (value, value),
        "mass_ratio": (value / 2, max(value, 1)),
        "mass": (value - spread, value + spread),
        "lambda_tilde": (value, value),
        "lambda_": (0, max(2 * value, 2000)),
        "chi_": (max(value - 0.3, -0.99), min(value + 0.3, 0.99)),
        "cos_theta_jn": (-1, 1),
        "a_": (0, min(value + 0.3, 0.99)),
    }
    low, high = next((span for part, span in ranges.items() if part in key), (value, value))
    return Uniform(low, high) if high > low else DeltaFunction(value)
