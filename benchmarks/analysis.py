"""The figure that users feel: a whole analysis, with set-up and post-processing, on two cores."""

import os
from pathlib import Path

import common
import bilby
import numpy as np
from cases import HEAVY, make

#: Lighter than production settings, which favours dynesty for each independent sample.
DYNESTY = {
    "sampler": "dynesty",
    "nlive": 100,
    "sample": "acceptance-walk",
    "naccept": 6,
    "print_progress": False,
    "check_point": False,
}
RUNS = [
    ("exact", DYNESTY),
    ("multiband", DYNESTY),
    ("relative binning", DYNESTY),
    ("ours", DYNESTY),
    ("ours", {"sampler": "heterodyne_mcmc", "nsamples": 1000}),
]


def independent_samples(result) -> int:
    """For nested sampling, Kish's effective size of the weighted points, which is generous."""
    if result.sampler != "dynesty":
        return len(result.posterior)
    return round(common.effective_size(result.nested_samples["weights"]))


def main(scratch: Path, figures: Path) -> None:
    ifos, rows = HEAVY.interferometers(), []
    make("ours", HEAVY, ifos, None)  # Compiling is done once for an install, so it is not timed.
    for index, (kind, sampler) in enumerate(RUNS):
        bilby.core.utils.random.seed(1)
        began, priors = os.times(), HEAVY.priors()
        likelihood = make(
            kind,
            HEAVY,
            ifos,
            None,
            priors=priors,
            phase_marginalization=True,
        )
        result = bilby.run_sampler(
            likelihood,
            priors,
            npool=2,
            outdir=str(scratch),
            label=str(index),
            save=False,
            **sampler,
            conversion_function=bilby.gw.conversion.generate_all_bbh_parameters,
        )
        spent = np.subtract(os.times(), began)
        rows.append(
            {
                "likelihood": kind,
                "sampler": sampler["sampler"],
                "wall (s)": spent[4],
                "CPU (s)": spent[:4].sum(),
                "calls": result.num_likelihood_evaluations,
                "independent samples": independent_samples(result),
                "samples a CPU second": independent_samples(result) / spent[:4].sum(),
                "ln Bayes factor": f"{result.log_bayes_factor:.2f} ({result.log_evidence_err:.2f})",
            }
        )
    print("### A whole analysis of the heavy binary, with phase marginalized\n")
    common.print_table(rows)
