"""The table of a campaign's events, and the P-P plot of its injections."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import bilby
import pandas as pd
from bilby.core.result import Result

from .._support.files import replacing, save_figure
from .._support.types import Stored
from .events import Event

COLUMNS = ("label", "status", "reason", "cautions", "result")
NUMBERS = ("log_bayes_factor", "log_bayes_factor_error", "seconds")
PARAMETERS = (
    "chirp_mass",
    "mass_ratio",
    "mass_1_source",
    "mass_2_source",
    "chi_eff",
    "chi_p",
    "lambda_tilde",
    "eccentricity",
    "luminosity_distance",
)
QUANTILES = {"5%": 0.05, "median": 0.5, "95%": 0.95}
#: A spreadsheet takes a cell that starts with one of these for a formula.
FORMULA = r"^(?=[=+\-@\t\r])"


def failed_row(event: Event, reason: str) -> Stored:
    return {"label": event.label, "status": "failed", "reason": " ".join(reason.split())}


def _injected(result: Result) -> list[str]:
    """The sampled parameters of the source that have an injected value."""
    known = set(result.injection_parameters or ()) & set(result.posterior)
    sampled = [key for key in result.priors.non_fixed_keys if not key.startswith("recalib_")]
    return [key for key in sampled if key in known]


def row_of(event: Event, result: Result, seconds: float) -> Stored:
    record = result.meta_data.get("heterodyne_mcmc", {})
    row = {
        "label": event.label,
        "status": "converged" if record.get("converged", True) else "unconverged",
        "reason": record.get("doubts"),
        "cautions": record.get("cautions"),
        "result": str(event.result),
        "log_bayes_factor": result.log_bayes_factor,
        "log_bayes_factor_error": result.log_evidence_err,
        "seconds": round(seconds, 1),
        "injected": _injected(result),
    }
    for key in filter(result.posterior.__contains__, PARAMETERS):
        row |= {f"{key}_{name}": result.posterior[key].quantile(q) for name, q in QUANTILES.items()}
    return row


def write_table(outdir: Path, rows: Sequence[Stored]) -> None:
    table = pd.DataFrame(rows).drop(columns="injected", errors="ignore")
    table = table.reindex(columns=list(dict.fromkeys([*COLUMNS, *NUMBERS, *table])))
    for name in COLUMNS:
        table[name] = table[name].astype("string").str.replace(FORMULA, "'", regex=True)
    with replacing(outdir / "summary.csv") as file:
        table.to_csv(file, index=False)


@dataclass(frozen=True)
class _Results:
    """A list of results that reads each only when it is asked for."""

    paths: list[Path]

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Result:
        result = bilby.core.result.read_in_result(filename=str(self.paths[index]))
        for key, prior in result.priors.items():  # Bilby's legend would call these "None".
            prior.latex_label = prior.latex_label or key
        return result


def write_pp_plot(outdir: Path, rows: Sequence[Stored]) -> dict[str, float]:
    """Draw the P-P plot if there are several injections, and give its p-values by name."""
    rows = [row for row in rows if row.get("injected")]
    if len(rows) < 2:
        return {}
    keys = [key for key in rows[0]["injected"] if all(key in row["injected"] for row in rows)]
    results = _Results([outdir / row["result"] for row in rows])
    figure, found = bilby.core.result.make_pp_plot(results, save=False, keys=keys)
    save_figure(figure, outdir / "pp.png")
    return {"combined": found.combined_pvalue} | dict(zip(found.names, found.pvalues, strict=True))
