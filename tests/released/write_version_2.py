"""The script that wrote the checkpoints of format version 2, which are in the folder f8b4a56.

They came from ``python -m released.write_version_2 FOLDER`` with commit f8b4a56 installed. They
stand for what users have on disk, so they are never written again. Those of version 5, in the
folder d908a24, came from that commit in the same way, without the guided run. One of version 6
is in the folder 1bd9ced.
"""

import contextlib
import json
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import bilby
from released.write import problem

COMMON = {"sampler": "heterodyne_mcmc", "nsamples": 50, "seed": 1, "save": False}
METHODS = {
    "tempering": {"ntemps": 3},
    "importance": {},
    "guided": {"guide": "IMRPhenomD"},
}


def write(folder):
    scratch = Path(tempfile.mkdtemp())
    kind = bilby.core.sampler.get_sampler_class("heterodyne_mcmc")
    checkpoint = kind.write_current_state
    written = []
    answers = {}

    def stop_at_the_third(self):
        written.append(checkpoint(self))
        if len(written) == 3:
            signal.raise_signal(signal.SIGTERM)

    for method, own in METHODS.items():
        options = COMMON | own | {"outdir": str(scratch)}
        kind.write_current_state = checkpoint
        result = bilby.run_sampler(*problem(), label=f"{method}_finished", **options)
        answers[method] = {
            "log_evidence": result.log_evidence,
            "log_evidence_err": result.log_evidence_err,
            "chirp_mass": result.posterior.chirp_mass.tolist(),
        }
        kind.write_current_state = stop_at_the_third
        written.clear()
        with contextlib.suppress(SystemExit):
            label = f"{method}_interrupted"
            bilby.run_sampler(*problem(), label=label, check_point_delta_t=1e-9, **options)
    for path in scratch.glob("*_resume.pickle"):
        shutil.copy(path, folder)
    (folder / "answers.json").write_text(json.dumps(answers))


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
