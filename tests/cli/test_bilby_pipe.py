"""bilby_pipe's real executables on the configs, and `bilby_heterodyne check` on their results."""

import re
from importlib.metadata import entry_points
from pathlib import Path

import bilby
import numpy as np
import pytest
from pipe import OURS, condor_jobs, report, run, summaries, write_ini

from bilby_heterodyne import HeterodynedGravitationalWaveTransient, cli

PATHS = {
    "plain": "bilby_heterodyne.HeterodynedGravitationalWaveTransient",
    "relative": "bilby_heterodyne.relative.HeterodynedGravitationalWaveTransient",
}
QUICK = {"sampler-kwargs": "{nlive: 40, naccept: 2, dlogz: 3, check_point_plot: False}"}


def test_the_entry_point():
    (point,) = [
        each for each in entry_points(group="bilby.likelihoods") if each.name == PATHS["plain"]
    ]
    assert point.load() is HeterodynedGravitationalWaveTransient


def test_the_offline_config_runs_to_a_result_and_a_report(capsys):
    run("bilby_pipe", write_ini(QUICK | {"likelihood-type": PATHS["plain"]}), "--local", "--submit")
    assert report()["passed"]
    (result,) = Path("run/result").glob("*_result.hdf5")
    before = result.read_bytes()
    Path("run").rename("moved")
    result = Path("moved/result", result.name)
    for _ in range(2):
        assert cli.main(["check", str(result), "--reweight"]) == 0
    assert "Verdict: GOOD" in capsys.readouterr().out
    assert result.read_bytes() == before
    assert len(list(result.parent.glob("*_reweighted_result*.hdf5"))) == 2

    (dump,) = Path("moved/data").glob("*_data_dump.pickle")
    dump.write_bytes(dump.read_bytes()[:1000])
    Path("cut.hdf5").write_bytes(before[: len(before) // 2])
    Path("foreign.json").write_text('{"a": 1}')
    for given, named in (
        (result, dump.name),
        *((name, name) for name in ("cut.hdf5", "foreign.json", "none.json", "run.ini")),
    ):
        assert cli.main(["check", str(given)]) == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert named in line


@pytest.mark.slow
def test_a_poor_set_up_gets_a_bad_verdict_and_the_guess_is_honoured(capsys):
    changes = {
        "extra-likelihood-kwargs": "{max_error: None, tolerance: 1, order: 1}",
        "fiducial-parameters": "{chirp_mass: 30.5, mass_ratio: 0.8}",
        "single-postprocessing-executable": "None",
    }
    run("bilby_pipe", write_ini(QUICK | changes), "--local", "--submit")
    (summary,) = summaries("*_result.hdf5")
    assert summary["fiducial_parameters"]["chirp_mass"] == 30.5
    assert cli.main(["check", str(next(Path("run/result").glob("*_result.hdf5")))]) == 1
    assert "Verdict: BAD" in capsys.readouterr().out


def slurm_jobs():
    master = next(Path("run/submit").glob("slurm_*_master.sh")).read_text()
    return [["bash", script] for script in re.findall(r"sbatch .* (\S+\.sh)", master)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheduler", "jobs", "changes"), [("condor", condor_jobs, OURS), ("slurm", slurm_jobs, QUICK)]
)
def test_parallel_jobs_share_one_likelihood_and_merge(scheduler, jobs, changes):
    run("bilby_pipe", write_ini(changes | {"scheduler": scheduler, "n-parallel": 2}))
    logs = [run(*job) for job in jobs()]
    assert sum("update_fiducial_parameters=True" in log for log in logs) == 1
    assert sum("reusing the search" in log for log in logs) == 2
    first, second = summaries("*_par?_result.hdf5")
    assert str(first) == str(second)
    assert len(summaries("*_merge_result.hdf5")) == 1
    assert report()["passed"]


@pytest.mark.parametrize(
    "config",
    ["gw150914", "neutron_stars_128s", "catalogue", "precessing_neutron_stars", "cosmic_explorer"],
)
@pytest.mark.slow
def test_the_other_configs_make_a_dag(config):
    run("bilby_pipe", write_ini({}, config))
    assert len(list(condor_jobs())) >= 3


@pytest.mark.slow
def test_an_injection_gets_the_dynamic_response_that_the_ini_asks_for():
    shorter = {"duration": 256, "minimum-frequency": 18, "sampling-frequency": 512}
    changes = OURS | shorter | {"maximum-frequency": 224}
    run("bilby_pipe", write_ini(changes, "cosmic_explorer"), "--local", "--submit")
    assert report()["passed"]
    (summary,) = summaries("*_result.hdf5")
    assert summary["earth_rotation"]
    assert summary["finite_arms"]
    (path,) = Path("run/result").glob("*_result.hdf5")
    injected = bilby.read_in_result(str(path)).meta_data["likelihood"]["interferometers"]["CE"]
    assert injected["response"]["earth_rotation"]
    snr = injected["optimal_SNR"]
    truth = snr * (injected["matched_filter_SNR"].real - snr / 2)
    assert truth - 2 < summary["reference_log_likelihood_ratio"] < truth + 25


@pytest.mark.slow
@pytest.mark.parametrize("path", PATHS)
def test_gw150914_from_files(open_data, path):
    from gwpy.timeseries import TimeSeries

    for name in ("H1", "L1"):
        strain = TimeSeries.read(
            next(open_data.glob(f"?-{name}_*-1126259446-32.hdf5")), format="hdf5.gwosc"
        )
        strain.name = strain.channel = f"{name}:STRAIN"
        strain.write(f"{name}.gwf")
        frequencies, asd = np.loadtxt(open_data / f"GW150914_{name}_ASD.txt", unpack=True)
        np.savetxt(f"{name}_psd.txt", np.column_stack([frequencies, asd**2]))

    def each(pattern):
        return "{" + ", ".join(f"{name}: {pattern.format(name)}" for name in ("H1", "L1")) + "}"

    changes = QUICK | {
        "likelihood-type": PATHS[path], "data-dict": each("{}.gwf"), "channel-dict": each("STRAIN"),
        "psd-dict": each("{}_psd.txt"), "request-cpus": 1,
        "spline-calibration-envelope-dict": each(f"{open_data}/GW150914_{{}}_CalEnv.txt"),
    }  # fmt: skip
    run("bilby_pipe", write_ini(changes, "gw150914"), "--local", "--submit")
    assert report()["passed"]
    assert 22 < summaries("*_result.hdf5")[0]["reference_snr"] < 26
