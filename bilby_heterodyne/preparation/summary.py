"""What set-up found, as one log message and as an entry of the likelihood's `meta_data`."""

from dataclasses import asdict, dataclass

from bilby.core.utils import logger

from .._support.types import Point, Stored
from .settings import Settings

FORMAT_VERSION = 1


@dataclass(frozen=True)
class SetupSummary:
    """The route, the reference, the grids and their errors. `docs/options.md` has each field."""

    route: str
    route_description: str
    fallback_reasons: list[str]
    dynamic_spectra: list[str]
    harmonics: list[str]
    fiducial_parameters: Point
    reference_snr: float
    reference_log_likelihood_ratio: float
    frequency_bins: int
    nodes: list[int]
    checked_points: int
    mean_error: float
    max_error: float
    settings: Settings

    def as_meta_data(self) -> Stored:
        return {"format_version": FORMAT_VERSION} | asdict(self)

    def log(self) -> None:
        if self.fallback_reasons:
            because = "; ".join(self.fallback_reasons)
            logger.warning(
                f"Heterodyned likelihood: slower ({self.route} route), because {because}"
            )
        logger.info(str(self))

    def __str__(self) -> str:
        settings = ", ".join(f"{key}={value}" for key, value in asdict(self.settings).items())
        grids = f"all {self.frequency_bins} bins"
        if self.nodes:
            finer = ", ".join(map(str, self.nodes[1:]))
            grids = f"{self.nodes[0]} nodes for {self.frequency_bins} bins"
            grids += f" ({finer} far from the peak)" if finer else ""
            grids += (
                f"; error in ln L at {self.checked_points} check points: "
                f"mean {self.mean_error:.2g}, max {self.max_error:.2g}"
            )
        return (
            f"Heterodyned likelihood: reference SNR {self.reference_snr:.1f}; {grids}; "
            f"{self.route} route ({self.route_description}); {settings}"
        )
