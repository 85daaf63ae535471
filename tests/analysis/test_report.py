"""The accuracy report, reweighting, and saved results."""

import json
from pathlib import Path

import bilby
import numpy as np
import pandas as pd
import pytest
from problems import HEAVY, Exact, heterodyned, near_points, values

from bilby_heterodyne import AccuracyReport

EXACT = Exact(HEAVY.interferometers(), HEAVY.generator())


@pytest.fixture(scope="module")
def poor():
    return heterodyned(HEAVY, max_error=None, tolerance=1.0, order=1)


def as_result(likelihood, points):
    table = pd.DataFrame(points).assign(log_likelihood=values(likelihood, points), log_prior=0.0)
    table["log_likelihood"] += likelihood.noise_log_likelihood()
    return bilby.gw.result.CBCResult(
        posterior=table, priors=HEAVY.priors(), search_parameter_keys=list(points[0]), label="run",
        log_evidence=10.0, log_bayes_factor=5.0, meta_data={"likelihood": likelihood.meta_data},
    )  # fmt: skip


def test_the_figures_and_the_verdicts(heavy, poor):
    points = near_points(heavy, 200)
    for likelihood, verdict in ((heavy, "GOOD"), (poor, "BAD")):
        report = likelihood.check_accuracy(pd.DataFrame(points))
        errors = values(likelihood, points) - values(EXACT, points)
        weights = np.exp(-errors)
        assert report.mean_error == pytest.approx(abs(errors).mean())
        assert report.max_error == pytest.approx(abs(errors).max())
        assert report.reweighting_efficiency == pytest.approx(
            weights.mean() ** 2 / np.mean(weights**2)
        )
        assert report.log_evidence_shift == pytest.approx(np.log(weights.mean()))
        assert f"Verdict: {verdict}" in str(report)
        assert report.passed == (verdict == "GOOD")
    assert "max_error=0.1" in str(report)


def test_a_subset_is_seeded_and_reweighting_uses_every_sample(heavy, poor):
    result = as_result(poor, near_points(heavy, 120))
    before = result.posterior.copy()
    report = poor.check_accuracy(result, max_samples=20)
    assert "20 of 120" in str(report)
    np.testing.assert_array_equal(report.errors, poor.check_accuracy(result, 20).errors)
    reweighted = report.reweight()
    points = reweighted.posterior[list(HEAVY.injection)].to_dict("records")
    np.testing.assert_allclose(
        reweighted.posterior.log_likelihood, values(EXACT, points) + EXACT.noise_log_likelihood()
    )
    assert reweighted.log_evidence == pytest.approx(
        10 + poor.check_accuracy(result).log_evidence_shift
    )
    assert (reweighted.label, result.label, result.log_evidence) == ("run_reweighted", "run", 10)
    pd.testing.assert_frame_equal(result.posterior, before)


def test_post_processed_samples_are_checked_as_they_were_sampled():
    flags = {"time_marginalization": True, "phase_marginalization": True}
    likelihood = heterodyned(HEAVY, **flags)
    points = near_points(likelihood, 20)
    table = bilby.gw.conversion.generate_all_bbh_parameters(pd.DataFrame(points), likelihood)
    exact = Exact(HEAVY.interferometers(), HEAVY.generator(), priors=HEAVY.priors(), **flags)
    np.testing.assert_allclose(likelihood.check_accuracy(table).exact, values(exact, points))


def test_bad_samples(heavy):
    table = pd.DataFrame(near_points(heavy, 3))
    for samples, words in (
        (table[:0], "empty"),
        (table.drop(columns="psi"), "psi"),
        (table.assign(ra=np.nan), "ra"),
    ):
        with pytest.raises(ValueError, match=words):
            heavy.check_accuracy(samples)
    with pytest.raises(TypeError, match="DataFrame"):
        heavy.check_accuracy("result.json")


def test_a_report_is_saved_whole_and_never_over_something_else(heavy):
    report = heavy.check_accuracy(pd.DataFrame(near_points(heavy)))
    report.save("report.json")
    stored = json.loads(Path("report.json").read_text())
    assert (stored["format_version"], stored["max_error"]) == (1, report.max_error)
    loaded = AccuracyReport.load("report.json")
    assert str(loaded) == str(report)
    np.testing.assert_array_equal(loaded.probe_terms, report.probe_terms)
    assert len(loaded.plot("report.png").axes) == 4
    assert Path("report.png").read_bytes().startswith(b"\x89PNG")

    Path("result.json").write_text('{"posterior": 1}')
    with pytest.raises(FileExistsError):
        report.save("result.json")
    Path("later.json").write_text(json.dumps(stored | {"format_version": 2}))
    Path("cut.json").write_text(json.dumps(stored)[:99])
    for name in ("result.json", "later.json", "cut.json"):
        with pytest.raises(ValueError, match=name):
            AccuracyReport.load(name)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_bilby_reweights_from_and_to_our_class(heavy):
    for old, new in ((heavy, EXACT), (EXACT, heavy)):
        result = as_result(old, near_points(heavy, 40))
        reweighted = bilby.core.result.reweight(result, new_likelihood=new, old_likelihood=old)
        assert len(reweighted.posterior) >= 37
        assert reweighted.log_evidence == pytest.approx(10, abs=0.016)


@pytest.mark.parametrize("extension", ["json", "hdf5"])
def test_a_saved_result_loads_and_plots_its_waveforms(heavy, extension):
    likelihood = heterodyned(HEAVY, generator=HEAVY.generator("lal_{}_relative_binning"))
    as_result(likelihood, near_points(heavy, 10)).save_to_file(
        f"run.{extension}", extension=extension
    )
    loaded = bilby.read_in_result(f"run.{extension}", result_class=bilby.gw.result.CBCResult)
    assert loaded.meta_data["likelihood"]["heterodyne"]["nodes"][0] == len(
        likelihood.frequency_nodes
    )
    if extension == "hdf5":  # Bilby 2.8 cannot plot waveforms from that format for any likelihood.
        return
    loaded.outdir = "."
    figure = loaded.plot_interferometer_waveform_posterior(
        HEAVY.interferometers()[0], n_samples=5, save=False
    )
    assert any(np.isfinite(line.get_ydata()).any() for line in figure.axes[1].lines)
