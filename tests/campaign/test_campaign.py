"""`bilby_heterodyne run`, as users type it."""

import os
import signal
import subprocess
import time
from pathlib import Path

import bilby
import numpy as np
import pandas as pd
import pytest
from pipe import ENVIRONMENT, run

from bilby_heterodyne import cli
from bilby_heterodyne.campaign.events import parse, read_events
from bilby_heterodyne.campaign.shortcuts import shortcuts
from bilby_heterodyne.campaign.summary import write_table

INI = {
    "label": "trial",
    "outdir": "out",
    "detectors": "[H1, L1]",
    "duration": "4",
    "sampling-frequency": "512",
    "trigger-time": "1000000000.4",
    "gaussian-noise": "True",
    "generation-seed": "3",
    "sampling-seed": "1",
    "injection": "True",
    "injection-file": "injections.dat",
    "waveform-approximant": "IMRPhenomXAS",
    "default-prior": "PriorDict",
    "prior-file": "trial.prior",
    "distance-marginalization": "False",
    "sampler-kwargs": "{nsamples: 50}",
}
SOURCE = {
    "chirp_mass": 30.0, "mass_ratio": 0.8, "chi_1": 0.0, "chi_2": 0.0, "theta_jn": 0.4,
    "luminosity_distance": 2500.0, "ra": 1.0, "dec": 0.5, "psi": 0.3, "phase": 1.0,
}  # fmt: skip
PRIORS = SOURCE | {
    "chirp_mass": "Uniform(minimum=25, maximum=40)",
    "luminosity_distance": "Uniform(minimum=500, maximum=8000)",
    "phase": "Uniform(minimum=0, maximum=2 * np.pi)",
}


def write(*injections, name="trial.ini", **changes):
    """An ini with these changes to `SOURCE` as its injections."""
    Path("trial.prior").write_text("".join(f"{key} = {value}\n" for key, value in PRIORS.items()))
    rows = [SOURCE | {"geocent_time": 1000000000.4} | each for each in injections or [{}]]
    pd.DataFrame(rows).to_csv("injections.dat", sep=" ", index=False)
    options = INI | {key.replace("_", "-"): value for key, value in changes.items()}
    Path(name).write_text("".join(f"{key} = {value}\n" for key, value in options.items()))
    return Path(name)


def command(*options):
    return cli.main(["run", "trial.ini", *options]), pd.read_csv("out/summary.csv")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"samplr": "dynesty"}, "samplr is not an option"),
        ({"duration": "four"}, "duration"),
        ({"prior_file": "absent.prior"}, "absent.prior"),
        ({"waveform_approximant": "IMRPhenomXYZ"}, "IMRPhenomXYZ"),
        ({"sampler_kwargs": "{nsample: 5}"}, "Is it nsamples?"),
        ({"extra_likelihood_kwargs": "{earth_rotaton: True}"}, "Is it earth_rotation?"),
        ({"reweighting_configuration": "{prior-file: trial.prior}"}, "reweighting-configuration"),
    ],
)
def test_a_bad_ini_is_refused_by_name_before_any_work(changes, words, capsys):
    good = write(name="good.ini", label="good")
    assert cli.main(["run", str(good), str(write(**changes))]) == 2
    message = capsys.readouterr().err
    assert "trial.ini" in message and words in message
    assert not list(Path().glob("out/*/*.*"))


def test_two_inis_may_not_write_one_result():
    with pytest.raises(ValueError, match=r"other\.ini: .* same label"):
        read_events([write(), write(name="other.ini")])


def test_an_event_is_known_by_all_that_its_answer_depends_on():
    def settings(ini):
        return [event.settings for event in read_events([ini])]

    (first,) = settings(write())
    assert settings(write({}, {"chirp_mass": 33.0}))[0] == first
    others = [*settings(write({"psi": 0.4})), *settings(write(generation_seed=4))]
    ini = write()
    Path("trial.prior").write_text(Path("trial.prior").read_text().replace("40", "41"))
    assert len({first, *others, *settings(ini)}) == 4


def test_injections_are_drawn_again_from_new_priors():
    def chirp_masses(priors):
        ini = write(injection_file=None, n_simulation=3)
        Path("trial.prior").write_text(Path("trial.prior").read_text().replace("25, m", priors))
        arguments = read_events([ini])[0].arguments
        return pd.read_csv(parse(arguments).injection_file, sep=" ").chirp_mass

    assert chirp_masses("25, m").min() < 39 < chirp_masses("39, m").min()


def test_text_stays_text_in_a_spreadsheet():
    write_table(Path(), [{"label": "=a", "status": "failed", "reason": '-1 "b", c', "seconds": -1}])
    row = pd.read_csv("summary.csv").iloc[0]
    assert (row.label, row.reason, row.seconds) == ("'=a", '\'-1 "b", c', -1)


@pytest.mark.slow
def test_results_failures_and_running_again():
    write({}, {"chi_1": 1.7}, {"chirp_mass": 34.0})
    code, table = command("--processes", "2")
    assert code == 1
    assert table.status.tolist() == ["converged", "failed", "converged"]
    assert table.reason[1] and Path("out/pp.png").exists()
    paths = [Path("out", table.result[row]) for row in (0, 2)]
    result = bilby.read_in_result(str(paths[1]))
    assert result.injection_parameters["chirp_mass"] == 34
    assert result.log_bayes_factor == pytest.approx(table.log_bayes_factor[2])
    assert result.posterior.mass_1_source.median() == pytest.approx(table.mass_1_source_median[2])
    assert cli.main(["check", str(paths[0])]) == 0

    write({}, {}, {"chirp_mass": 35.0})
    written = paths[0].stat().st_mtime_ns
    assert command()[0] == 0
    assert paths[0].stat().st_mtime_ns == written
    assert bilby.read_in_result(str(paths[1])).injection_parameters["chirp_mass"] == 35
    earlier = bilby.read_in_result(str(paths[1].with_suffix(".earlier.hdf5")))
    assert earlier.log_bayes_factor == result.log_bayes_factor


@pytest.mark.slow
def test_an_event_past_the_time_limit_is_listed():
    write(sampler_kwargs="{nsamples: 200000}")
    code, table = command("--time-limit", "3")
    assert code == 1 and "time limit of 3 s" in table.reason[0]
    assert not list(Path("out").glob("**/*result.hdf5"))


@pytest.mark.slow
def test_an_injection_gets_the_response_that_the_ini_asks_for():
    write(extra_likelihood_kwargs="{earth_rotation: True, finite_arms: True}")
    code, table = command()
    meta_data = bilby.read_in_result(f"out/{table.result[0]}").meta_data["likelihood"]
    assert code == 0 and meta_data["interferometers"]["H1"]["response"]["finite_arms"]


@pytest.mark.slow
def test_dask_finishes_an_event_whose_worker_was_killed():
    write({}, {}, {}, {}, sampler_kwargs="{nsamples: 1000}")
    quiet = {"env": ENVIRONMENT, "stderr": subprocess.DEVNULL}
    local = ["--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", "scheduler.json"]
    servers = [
        subprocess.Popen(
            ["dask", "scheduler", *local, "--port", "0", "--dashboard-address", "127.0.0.1:0"],
            **quiet,
        )
    ]
    worker = ["dask", "worker", *local, "--nthreads", "1", "--no-nanny"]
    servers += [subprocess.Popen(worker, **quiet) for _ in range(2)]
    try:
        while not (Path("scheduler.json").exists() and Path("scheduler.json").stat().st_size):
            time.sleep(0.1)
        address = pd.read_json("scheduler.json", typ="series").address
        client = subprocess.Popen(
            ["bilby_heterodyne", "run", "trial.ini", "--scheduler", address], **quiet
        )
        while client.poll() is None and len(list(Path().glob("out/data/*pickle"))) < 2:
            time.sleep(0.1)
        os.kill(servers[1].pid, signal.SIGKILL)
        assert client.wait(300) == 0
    finally:
        for server in servers:
            server.kill()
            server.wait()
    assert pd.read_csv("out/summary.csv").status.tolist() == ["converged"] * 4
    assert run("bilby_heterodyne", "run", "trial.ini").count("4 converged") == 1


def test_the_spline_of_redshifts_is_bilbys():
    distances = 10 ** np.random.default_rng(0).uniform(0, 5, 100)
    expected = bilby.gw.conversion.luminosity_distance_to_redshift(distances)
    with shortcuts():
        found = bilby.gw.conversion.luminosity_distance_to_redshift(distances)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)
    assert not np.array_equal(found, expected)
