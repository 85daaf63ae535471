"""The blueprint, through the real asimov and bilby_pipe's own template, to a run."""

import os
import re
from pathlib import Path

import bilby
import numpy as np
import pipe
import pytest
from problems import ROOT

NAME = "heterodyne-IMRPhenomXPHM-SpinTaylor"
EVENT = """
kind: event
name: Simulated
event time: 1126259462.41
interferometers: [H1, L1]
psds: {{H1: {psd}, L1: {psd}}}
data:
  gaussian noise: true
  n simulation: 1
  segment length: 4
  data files: {{}}
  channels: {{H1: "H1:STRAIN", L1: "L1:STRAIN"}}
  frame types: {{H1: none, L1: none}}
likelihood:
  sample rate: 1024
  psd length: 4
  minimum frequency: {{H1: 20, L1: 20}}
  maximum frequency: {{H1: 448, L1: 448}}
  marginalization: {{distance: true}}
waveform: {{reference frequency: 20}}
scheduler: {{accounting group: ligo.dev.o4.cbc.pe.bilby}}
priors:
  chirp mass: {{minimum: 25, maximum: 40}}
  mass ratio: {{minimum: 0.25, maximum: 1}}
  spin 1: {{minimum: 0, maximum: 0.8}}
  spin 2: {{minimum: 0, maximum: 0.8}}
  tilt 1: {{}}
  tilt 2: {{}}
  phi 12: {{}}
  phi jl: {{}}
  luminosity distance: {{minimum: 100, maximum: 5000, type: PowerLaw, alpha: 2}}
"""


@pytest.mark.slow
def test_the_blueprint_gives_an_ini_that_runs(monkeypatch):
    pytest.importorskip("asimov")
    for role in ("AUTHOR", "COMMITTER"):
        monkeypatch.setitem(pipe.ENVIRONMENT, f"GIT_{role}_NAME", "test")
        monkeypatch.setitem(pipe.ENVIRONMENT, f"GIT_{role}_EMAIL", "test@example.org")
    curve = bilby.gw.detector.PowerSpectralDensity.from_aligo()
    np.savetxt("psd.txt", np.c_[curve.frequency_array, curve.psd_array])
    Path("event.yaml").write_text(EVENT.format(psd=os.path.abspath("psd.txt")))
    pipe.run("asimov", "init", "Test")
    pipe.run("asimov", "apply", "--file", "event.yaml")
    pipe.run("asimov", "apply", "--file", ROOT / "configs" / "asimov.yaml", "--event", "Simulated")
    said = pipe.run("asimov", "manage", "build")
    inis = list(Path("checkouts").rglob(f"{NAME}.ini"))
    assert inis, said
    text = inis[0].read_text()
    assert "'nsamples': 6700" in text

    # Only the length of the run and the place of its jobs are changed.
    changes = {"n-parallel": 1, "transfer-files": False, "outdir": "run", "final-result": False}
    for key, value in changes.items():
        text = re.sub(rf"^{key}=.*", f"{key}={value}", text, flags=re.M)
    Path("run.ini").write_text(text.replace("6700", "50"))
    said = pipe.run("bilby_pipe", "run.ini", "--local", "--submit")
    paths = list(Path("run/result").glob("*_result.hdf5"))
    assert paths, said[-4000:]
    result = bilby.read_in_result(str(paths[0]))
    assert result.meta_data["heterodyne_mcmc"]["method"] == "guided"
    assert result.meta_data["likelihood"]["waveform_arguments"]["PhenomXPrecVersion"] == 320
    assert len(result.posterior) >= 50
