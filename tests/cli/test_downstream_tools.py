"""The programs that come after an analysis, on a real result of ours."""

import json
import shutil
from pathlib import Path

import bilby
import h5py
import numpy as np
import pytest
from astropy.table import Table
from pipe import ENVIRONMENT, OURS, run, write_ini
from problems import Exact, values

pytestmark = pytest.mark.slow


def program(name):
    return shutil.which(name, path=ENVIRONMENT["PATH"]) or pytest.skip(f"needs {name}")


@pytest.fixture(scope="module")
def final(tmp_path_factory):
    """The merged result of two jobs, as bilby_pipe leaves it for the tools."""
    changes = OURS | {"sampler-kwargs": "{nsamples: 300}", "n-parallel": 2, "final-result": True}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("analysis"))
        run("bilby_pipe", write_ini(changes), "--local", "--submit")
        return next(Path("run/final_result").glob("*_result.hdf5")).resolve()


def test_pesummary(final):
    flags = ["--disable_interactive", "--disable_corner", "--disable_expert", "--no_ligo_skymap"]
    run(program("summarypages"), "--webdir", "web", "--samples", final, "--labels", "ours", "--gw",
        *flags)  # fmt: skip
    assert Path("web/home.html").exists()
    posterior = bilby.read_in_result(str(final)).posterior
    with h5py.File("web/samples/posterior_samples.h5") as file:
        stored = file["ours/posterior_samples"][:]
    for key in ("chirp_mass", "luminosity_distance", "geocent_time", "log_likelihood"):
        np.testing.assert_allclose(np.sort(stored[key]), np.sort(posterior[key]), rtol=1e-12)


def test_ligo_skymap(final):
    """It takes a plain table, and no sampler's Bilby result."""
    result = bilby.read_in_result(str(final))
    result.save_posterior_samples("samples.dat")
    flags = ["--outdir", "sky", "--trials", "1", "--maxpts", "300", "--seed", "1"]
    run(program("ligo-skymap-from-samples"), "samples.dat", *flags)
    header = Table.read("sky/skymap.fits").meta
    distance = result.posterior.luminosity_distance
    assert header["DISTMEAN"] == pytest.approx(distance.mean(), rel=0.1)
    assert header["DISTSTD"] == pytest.approx(distance.std(), rel=0.3)


@pytest.mark.parametrize(
    "target",
    [{"likelihood-type": "GravitationalWaveTransient"}, {"waveform-approximant": "IMRPhenomXHM"}],
)
def test_bilby_pipes_reweighting(target):
    Path("target.json").write_text(json.dumps(target))
    changes = OURS | {"sampler-kwargs": "{nsamples: 300}", "distance-marginalization": False}
    changes |= {"reweighting-configuration": "target.json", "time-marginalization": False}
    changes |= {"phase-marginalization": False, "single-postprocessing-executable": "None"}
    run("bilby_pipe", write_ini(changes), "--local", "--submit")
    (path,) = Path("run/result").glob("*_result.hdf5")
    result = bilby.read_in_result(str(path))
    dump = np.load(next(Path("run/data").glob("*_data_dump.pickle")), allow_pickle=True)
    described = result.meta_data["likelihood"]
    arguments = {
        key: described["waveform_arguments"][key]
        for key in ("reference_frequency", "minimum_frequency")
    }
    generator = bilby.gw.WaveformGenerator(
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments=arguments
        | {"waveform_approximant": target.get("waveform-approximant", "IMRPhenomXAS")},
    )
    points = result.posterior[result.search_parameter_keys].to_dict("records")
    likelihood = Exact(dump.interferometers, generator)
    exact = values(likelihood, points) + likelihood.noise_log_likelihood()
    same_model = "likelihood-type" in target
    assert len(points) > (290 if same_model else 5)
    np.testing.assert_allclose(
        result.posterior.log_likelihood, exact, atol=1e-4 if same_model else 0.1
    )
