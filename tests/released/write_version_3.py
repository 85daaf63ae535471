"""The script that wrote the checkpoints of format version 3, which are in the folder 8617c4d.

They came from ``python -m released.write_version_3 FOLDER`` with commit 8617c4d installed. They
stand for what users have on disk, so they are never written again.
"""

import json
import lzma
import sys
import tempfile
from pathlib import Path

import bilby
import numpy as np
from released.write import SPAN, problem
from released.write_version_2 import COMMON, write

from bilby_heterodyne import DynamicSpectrum


def drifting_problem():
    """The same data, analysed as if the noise rose and fell."""
    likelihood, priors = problem()
    seconds = np.linspace(0, SPAN["duration"], 33)
    power = 1 + 0.2 * np.sin(2 * np.pi * seconds / SPAN["duration"])
    spectra = {
        ifo.name: DynamicSpectrum(
            SPAN["start_time"] + seconds,
            ifo.frequency_array[ifo.frequency_mask],
            np.outer(power, ifo.power_spectral_density_array[ifo.frequency_mask]),
        )
        for ifo in likelihood.interferometers
    }
    arguments = likelihood.interferometers, likelihood.waveform_generator
    return type(likelihood)(*arguments, priors=priors, dynamic_spectra=spectra), priors


NOISE_MODELS = {
    "sampled_psd": (problem, {"noise_marginalization": True}),
    "drifting": (drifting_problem, {}),
}


def write_noise_models(folder):
    answers = json.loads((folder / "answers.json").read_text())
    for name, (make, own) in NOISE_MODELS.items():
        options = COMMON | own | {"outdir": tempfile.mkdtemp(), "label": f"{name}_finished"}
        result = bilby.run_sampler(*make(), **options)
        answers[name] = {
            "log_evidence": result.log_evidence,
            "log_evidence_err": result.log_evidence_err,
            "chirp_mass": result.posterior.chirp_mass.tolist(),
        }
        Path(options["outdir"], file := f"{name}_finished_resume.pickle").rename(folder / file)
        if own:
            # These describe the machine, not the analysis.
            result.outdir = "outdir"
            del result.meta_data["environment_packages"], result.meta_data["loaded_modules"]
            result.save_to_file(filename=str(folder / f"{name}_result.json"), extension="json")
    (folder / "answers.json").write_text(json.dumps(answers))


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    write(target)
    write_noise_models(target)
    for path in [*target.glob("*.pickle"), *target.glob("*_result.json")]:
        Path(f"{path}.xz").write_bytes(lzma.compress(path.read_bytes()))
        path.unlink()
