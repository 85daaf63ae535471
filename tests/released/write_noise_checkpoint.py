"""The script that wrote the finished checkpoint of a run that sampled the PSDs.

It came from ``python -m released.write_noise_checkpoint FOLDER`` with commit f8b4a56 installed,
and was then compressed with xz.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import bilby
from released.write import OPTIONS, problem

NOISY = OPTIONS | {"noise_marginalization": True, "label": "noise", "save": False}

if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    scratch = tempfile.mkdtemp()
    result = bilby.run_sampler(*problem(), outdir=scratch, **NOISY)
    shutil.copy(Path(scratch, "noise_resume.pickle"), folder)
    (folder / "noise_masses.json").write_text(json.dumps(result.posterior.chirp_mass.tolist()))
