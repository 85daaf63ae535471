"""Files that released versions wrote still open, and their runs still finish."""

import json
import lzma
import shutil
from itertools import product
from pathlib import Path

import bilby
import numpy as np
import pytest
from bilby.core.prior import Constraint, PriorDict
from problems import Exact, values
from released.write import OPTIONS, problem
from released.write_noise_checkpoint import NOISY
from released.write_version_2 import COMMON, METHODS
from released.write_version_3 import NOISE_MODELS
from scipy import stats

from bilby_heterodyne import AccuracyReport, NoisePosterior
from bilby_heterodyne.cli.bilby_pipe_results import read_result

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def analysis():
    return problem()


def resume(label, likelihood, priors, **options):
    Path("outdir").mkdir(exist_ok=True)
    shutil.copy(HERE / f"{label}_resume.pickle", "outdir")
    return bilby.run_sampler(likelihood, priors, label=label, save=False, **OPTIONS | options)


def test_a_result_and_its_report(analysis):
    result, report = (
        read_result(HERE / "finished_result.hdf5"),
        AccuracyReport.load(HERE / "accuracy.json"),
    )
    assert set(result.meta_data["likelihood"]["heterodyne"]) <= set(
        analysis[0].meta_data["heterodyne"]
    )
    again = analysis[0].check_accuracy(result, max_samples=50, stored_values=True)
    np.testing.assert_allclose(again.exact, report.exact, atol=1e-6)
    assert report.passed
    assert again.passed
    assert len(report.plot().axes) == 4


def test_a_noise_posterior_is_checked_under_its_own_psds(analysis):
    result = read_result(HERE / "noise_result.hdf5")
    noise = NoisePosterior.from_result(result)
    assert noise.psds("L1")[noise.index].shape == (
        len(result.posterior),
        len(noise.frequencies("L1")),
    )
    report = analysis[0].check_accuracy(result, 20, stored_values=True)
    assert report.passed

    result.posterior["log_likelihood"] += np.arange(len(noise.index)) % 2 * 40  # Drops odd rows.
    reweighted = analysis[0].check_accuracy(result, 20, stored_values=True).reweight()
    rows = result.posterior.reset_index().merge(
        reweighted.posterior, on=result.search_parameter_keys
    )
    assert len(reweighted.posterior) <= len(noise.index) / 2 + 1
    assert set(NoisePosterior.from_result(reweighted).index) <= set(noise.index[rows["index"]])
    index = NoisePosterior.from_result(reweighted).index
    assert len(index) == len(reweighted.posterior)
    reweighted.posterior = reweighted.posterior[5:]
    np.testing.assert_array_equal(NoisePosterior.from_result(reweighted).index, index[5:])


@pytest.mark.parametrize("label", ["finished", "interrupted"])
def test_a_checkpoint_finishes(analysis, label, log):
    result, old = resume(label, *analysis), bilby.read_in_result(str(HERE / "finished_result.hdf5"))
    assert ("INFO", f"Resuming from outdir/{label}_resume.pickle") in log
    assert result.meta_data["heterodyne_mcmc"]["converged"]
    assert result.log_evidence == pytest.approx(old.log_evidence, abs=0.1)
    points = result.posterior[list(analysis[1])][:20].to_dict("records")
    exact = Exact(analysis[0].interferometers, analysis[0].waveform_generator)
    np.testing.assert_allclose(
        result.posterior.log_likelihood[:20], values(exact, points), atol=0.1
    )
    if label == "finished":
        np.testing.assert_allclose(result.posterior.chirp_mass, old.posterior.chirp_mass)


def test_a_checkpoint_of_another_problem_is_refused_and_left(analysis):
    cut = PriorDict(
        dict(analysis[1]) | {"chirp": Constraint(30, 39)},
        conversion_function=lambda p: p | {"chirp": p["chirp_mass"]},
    )
    for other in (problem("IMRPhenomD"), (analysis[0], cut)):
        with pytest.raises(ValueError, match="checkpoint"):
            resume("finished", *other)
        assert (
            Path("outdir/finished_resume.pickle").read_bytes()
            == (HERE / "finished_resume.pickle").read_bytes()
        )


def test_a_checkpoint_from_another_reference_gives_the_same_samples(analysis):
    """Another machine's set-up ends at another point, from which time and phase are measured."""
    likelihood, priors = analysis
    guess = likelihood.fiducial_parameters
    guess = guess | {
        "chirp_mass": guess["chirp_mass"] + 0.4,
        "geocent_time": guess["geocent_time"] + 0.001,
    }
    other = type(likelihood)(
        likelihood.interferometers,
        likelihood.waveform_generator,
        priors=priors,
        fiducial_parameters=guess,
        update_fiducial_parameters=False,
    )
    result = resume("finished", other, priors)
    old = bilby.read_in_result(str(HERE / "finished_result.hdf5")).posterior
    np.testing.assert_allclose(result.posterior.chirp_mass, old.chirp_mass)
    np.testing.assert_allclose(result.posterior.geocent_time, old.geocent_time, rtol=0, atol=2e-5)


def unpack(commit, name):
    """Put that commit's file in the folder outdir."""
    path, packed = Path("outdir", name), HERE / commit / f"{name}.xz"
    path.parent.mkdir()
    stored = lzma.decompress(packed.read_bytes()) if packed.exists() else None
    path.write_bytes(stored or (HERE / commit / name).read_bytes())
    return path


@pytest.mark.parametrize(
    "ending", ["finished", pytest.param("interrupted", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    ("commit", "method"),
    [*product(["f8b4a56", "8617c4d"], METHODS), *product(["d908a24"], ["tempering", "importance"])],
)
def test_a_checkpoint_of_version_2_3_or_5(analysis, commit, method, ending, log):
    label = f"{method}_{ending}"
    unpack(commit, f"{label}_resume.pickle")
    result, again = (
        bilby.run_sampler(*analysis, label=label, **COMMON | METHODS[method]) for _ in range(2)
    )
    assert log.count(("INFO", f"Resuming from outdir/{label}_resume.pickle")) == 2
    np.testing.assert_array_equal(again.samples[:, 0], result.samples[:, 0])
    assert b"bilby_heterodyne" not in Path(f"outdir/{label}_resume.pickle").read_bytes()
    old = json.loads((HERE / commit / "answers.json").read_text())[method]
    record = result.meta_data["heterodyne_mcmc"]
    assert (record["method"], record["converged"]) == (method, True)
    masses = result.posterior.chirp_mass
    if ending == "finished":
        np.testing.assert_allclose(masses, old["chirp_mass"])
        assert result.log_evidence == pytest.approx(old["log_evidence"], abs=0.03)
    else:
        assert stats.ks_2samp(masses, old["chirp_mass"]).pvalue > 0.001
        error = np.hypot(result.log_evidence_err, old["log_evidence_err"])
        assert result.log_evidence == pytest.approx(old["log_evidence"], abs=4 * error)


def test_an_unfinished_checkpoint_of_version_6_gives_starting_points(analysis, log):
    unpack("1bd9ced", "importance_interrupted_resume.pickle")
    result = bilby.run_sampler(*analysis, label="importance_interrupted", **COMMON)
    assert ("INFO", "Resuming from outdir/importance_interrupted_resume.pickle") in log
    old = json.loads((HERE / "1bd9ced" / "answers.json").read_text())["importance"]
    error = np.hypot(result.log_evidence_err, old["log_evidence_err"])
    assert result.log_evidence == pytest.approx(old["log_evidence"], abs=4 * error)


def test_a_checkpoint_with_sampled_psds(analysis):
    unpack("f8b4a56", "noise_resume.pickle")
    result = bilby.run_sampler(*analysis, **NOISY)
    old = json.loads((HERE / "f8b4a56" / "noise_masses.json").read_text())
    np.testing.assert_allclose(result.posterior.chirp_mass, old)
    assert len(NoisePosterior.from_result(result).index) == len(old)


@pytest.mark.parametrize("name", NOISE_MODELS)
def test_a_finished_checkpoint_is_reweighted_to_todays_model_of_the_noise(name, log):
    unpack("8617c4d", f"{name}_finished_resume.pickle")
    make, options = NOISE_MODELS[name]
    result = bilby.run_sampler(*make(), label=f"{name}_finished", **COMMON | options)
    assert ("INFO", f"Resuming from outdir/{name}_finished_resume.pickle") in log
    assert result.meta_data["heterodyne_mcmc"]["converged"]
    old = json.loads((HERE / "8617c4d" / "answers.json").read_text())[name]
    assert stats.ks_2samp(result.posterior.chirp_mass, old["chirp_mass"]).pvalue > 0.01

    # The stored points are worth many more samples, which give the next comparison its power.
    shutil.rmtree("outdir")
    unpack("8617c4d", f"{name}_finished_resume.pickle")
    options = options | {"nsamples": 200}
    result = bilby.run_sampler(*make(), label=f"{name}_finished", **COMMON | options)
    anew = bilby.run_sampler(*make(), label="anew", **COMMON | options | {"nsamples": 300})
    assert stats.ks_2samp(result.posterior.chirp_mass, anew.posterior.chirp_mass).pvalue > 0.01
    error = np.hypot(result.log_evidence_err, anew.log_evidence_err)
    assert result.log_evidence == pytest.approx(anew.log_evidence, abs=4 * error)


def test_a_result_whose_lines_were_fixed_in_number(analysis):
    result = read_result(unpack("8617c4d", "sampled_psd_result.json"))
    assert len(NoisePosterior.from_result(result).psds("H1")) == len(result.posterior)
    assert analysis[0].check_accuracy(result, 10, stored_values=True).passed
