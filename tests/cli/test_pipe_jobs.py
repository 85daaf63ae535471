"""What the likelihood does within bilby_pipe's jobs, which here run in this process."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from bilby_pipe import data_analysis, data_generation
from bilby_pipe.main import parse_args
from pipe import OURS, write_ini
from problems import Exact, prior_points, summary, values

from bilby_heterodyne.preparation import set_up

PLAIN = dict.fromkeys((f"{name}-marginalization" for name in ("time", "phase", "distance")), False)
CALIBRATED = {
    "calibration-model": "CubicSpline",
    "spline-calibration-nodes": 4,
    "spline-calibration-amplitude-uncertainty-dict": "{H1: 0.05, L1: 0.05}",
    "spline-calibration-phase-uncertainty-dict": "{H1: 0.05, L1: 0.05}",
}


def generation_job(changes):
    words = [write_ini(PLAIN | changes), "--idx", "0", "--trigger-time", "1126259462.41"]
    parser = data_generation.create_generation_parser()
    return data_generation.DataGenerationInput(*parse_args(words, parser))


def analysis_job():
    (dump,) = Path("run/data").glob("*_data_dump.pickle")
    words = ["run.ini", "--data-dump-file", str(dump)]
    job = data_analysis.DataAnalysisInput(
        *parse_args(words, data_analysis.create_analysis_parser())
    )
    return job, dump


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"extra-likelihood-kwargs": "{max_eror: 0.1}"}, "max_eror.*Is it max_error"),
        ({"extra-likelihood-kwargs": "{order: 0}"}, "order"),
        (OURS | {"sampler-kwargs": "{nsample: 100}"}, "sampler-kwargs has nsample"),
        (OURS | {"sampler-kwargs": "{nsamples: many}"}, "sampler-kwargs, nsamples"),
        (OURS | {"sampler-kwargs": "{method: nested}"}, "sampler-kwargs, method"),
        (OURS | {"sampler-kwargs": "{guide: PhenomNothing}"}, "sampler-kwargs, guide"),
    ],
)
def test_a_bad_option_is_named_in_the_generation_job(changes, named):
    with pytest.raises(ValueError, match=named):
        generation_job(changes).save_data_dump()
    assert not list(Path("run/data").glob("*.pickle"))


@pytest.mark.parametrize("module", ["bilby_heterodyne", "bilby_heterodyne.relative"])
def test_an_analysis_job_reuses_the_set_up_if_it_fits(module, monkeypatch, log):
    changes = CALIBRATED | OURS | {"sampler-kwargs": "{nlive: 1000, naccept: 60}"}
    changes["likelihood-type"] = f"{module}.HeterodynedGravitationalWaveTransient"
    generation_job(changes).save_data_dump()
    assert any(level == "WARNING" and "nlive, naccept" in text for level, text in log)
    job, dump = analysis_job()
    assert b"bilby_heterodyne.preparation" not in dump.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(set_up, "search_findings", None)
        likelihood, priors = job.get_likelihood_and_priors()
    reference = pickle.loads(dump.read_bytes()).meta_data["fiducial_parameters"]
    assert likelihood.fiducial_parameters == dict(reference)
    assert summary(likelihood)["checked_points"] == 64

    def assert_right(likelihood):
        knots = [{k: v for k, v in each.items() if "recalib" in k} for each in prior_points(priors)]
        points = [likelihood.fiducial_parameters | each for each in knots]
        exact = Exact(likelihood.interferometers, likelihood.waveform_generator)
        np.testing.assert_allclose(values(likelihood, points), values(exact, points), atol=0.1)

    assert_right(likelihood)
    # As bilby_pipe's reweighting does.
    job.waveform_approximant, log[:] = "IMRPhenomD", []
    assert_right(job.likelihood)
    assert not any("reusing" in text for _, text in log)


def test_a_script_that_has_imported_bilby_pipe_is_no_job(heavy):
    assert "bilby_pipe.input" in sys.modules
    assert type(heavy.fiducial_parameters) is dict


def reweighting(changes):
    Path("to.json").write_text('{"likelihood-type": "GravitationalWaveTransient"}')
    return generation_job(OURS | changes | {"reweighting-configuration": "to.json"})


def test_samples_that_are_to_be_reweighted_keep_their_extrinsic_parameters(log):
    reweighting({"extra-likelihood-kwargs": "{extrinsic_marginalization: True}"}).save_data_dump()
    likelihood, priors = analysis_job()[0].get_likelihood_and_priors()
    assert not likelihood.marginalized_parameters
    assert not priors["geocent_time"].is_fixed
    assert any(level == "WARNING" and "reweighting" in text for level, text in log)


def test_samples_under_their_own_psds_are_not_reweighted_under_the_fixed_one():
    with pytest.raises(ValueError, match=r"reweighting-configuration.*noise_marginalization"):
        reweighting({"sampler-kwargs": "{noise_marginalization: True}"}).save_data_dump()
