"""What set-up found, as one log message and as an entry of the likelihood's `meta_data`."""

import math
from dataclasses import asdict, dataclass, field, replace

from .._support.types import Point, Stored
from ..detectors.routes import FullRoute
from ..evaluation.exact import ExactTransient
from .check import Verdict
from .findings import Findings
from .grid_builder import GridBuilder
from .search.bank import CLEAR_SNR, COVERAGE
from .settings import Settings

FORMAT_VERSION = 1


@dataclass(frozen=True)
class SetupSummary:
    """The route, the reference, the grids and their errors. `docs/options.md` has each field."""

    settings: Settings
    fallback_reasons: list[str]
    fiducial_parameters: Point
    frequency_bins: int
    route: str = FullRoute.name
    route_description: str = FullRoute.description
    dynamic_spectra: list[str] = field(default_factory=list)
    harmonics: list[str] = field(default_factory=lambda: list(FullRoute.harmonics))
    reference_snr: float = math.nan
    reference_log_likelihood_ratio: float = math.nan
    search_coverage: float = 1.0
    nodes: list[int] = field(default_factory=list)
    checked_points: int = 0
    mean_error: float = 0.0
    max_error: float = 0.0

    @property
    def search_doubt(self) -> str | None:
        """Why the search may have missed the signal, if it may."""
        if self.search_coverage >= COVERAGE or self.reference_snr > CLEAR_SNR:
            return None
        return (
            f"the search covered only {self.search_coverage:.0%} of a part of the prior, "
            f"and its best SNR of {self.reference_snr:.1f} may be noise. Narrow the prior of the "
            "chirp mass, or give fiducial_parameters"
        )

    @property
    def fallback(self) -> str | None:
        """The warning that the route is not the fastest."""
        because = "; ".join(self.fallback_reasons)
        return f"slower ({self.route} route), because {because}" if because else None

    def on_exact_route(self, reason: str) -> "SetupSummary":
        """The summary once the grids have been given up for this reason."""
        return replace(
            self,
            route=FullRoute.name,
            route_description=FullRoute.description,
            fallback_reasons=[reason],
            nodes=[],
        )

    def as_meta_data(self) -> Stored:
        return {"format_version": FORMAT_VERSION} | asdict(self)

    def __str__(self) -> str:
        settings = ", ".join(f"{key}={value}" for key, value in asdict(self.settings).items())
        grids = f"all {self.frequency_bins} bins"
        if self.nodes:
            grids = f"{self.nodes[0]} nodes for {self.frequency_bins} bins"
            grids += (
                f"; error in ln L at {self.checked_points} check points: "
                f"mean {self.mean_error:.2g}, max {self.max_error:.2g}"
            )
        return (
            f"Heterodyned likelihood: reference SNR {self.reference_snr:.1f}; {grids}; "
            f"{self.route} route ({self.route_description}); {settings}"
        )


def summarize(
    exact: ExactTransient,
    builder: GridBuilder,
    findings: Findings,
    verdict: Verdict | None,
    reasons: list[str],
    settings: Settings,
) -> SetupSummary:
    """Gather what set-up found. `reasons` say why the route is not the fastest."""
    products = exact.inner_products(findings.reference)
    assert products is not None, "the search has made this waveform"
    jitter = {"time_jitter": 0.0} if exact.time_marginalization and exact.jitter_time else {}
    summary = SetupSummary(
        settings=settings,
        fallback_reasons=reasons,
        fiducial_parameters={key: float(v) for key, v in (findings.reference | jitter).items()},
        frequency_bins=len(builder.data.frequencies),
        reference_snr=math.sqrt(products[1].sum()),
        reference_log_likelihood_ratio=float((products[0].real - products[1] / 2).sum()),
        search_coverage=findings.coverage,
    )
    if not (verdict and verdict.hierarchy):
        return summary
    return replace(
        summary,
        route=builder.route.name,
        route_description=builder.route.description,
        harmonics=list(builder.route.harmonics),
        nodes=[verdict.hierarchy.binnings[0].grid.size],
        checked_points=len(verdict.comparison.errors),
        mean_error=verdict.comparison.mean_error,
        max_error=verdict.comparison.max_error,
    )
