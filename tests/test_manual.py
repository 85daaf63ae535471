"""The manual's snippets, the examples and the demo, each in short form."""

import copy
import doctest
import re
import runpy
import subprocess
import sys
from pathlib import Path

import bilby
import numpy as np
import pandas as pd
import pytest
from problems import HEAVY, ROOT, heterodyned, near_points

from bilby_heterodyne import cli, lisa
from bilby_heterodyne.analysis import report
from bilby_heterodyne.likelihood import transient
from bilby_heterodyne.noise import dynamic, posterior
from bilby_heterodyne.sampler import plugin

WHOLE_SCRIPTS = [ROOT / "README.md", ROOT / "docs" / "tutorial.md"]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def small_corner(
    result, parameters=("chirp_mass",), real=bilby.core.result.Result.plot_corner, **options
):
    """Bilby's plot of all parameters takes longer than these runs."""
    return real(result, parameters if isinstance(parameters, dict) else list(parameters), **options)


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    """Any sampler gives only a few samples: these tests are of the code around it."""
    real = bilby.run_sampler

    monkeypatch.setattr(bilby.core.result.Result, "plot_corner", small_corner)

    def run_sampler(*arguments, sampler="dynesty", **options):
        short = {"nsamples": 20}
        if sampler == "dynesty":
            short = {"nlive": 60, "sample": "acceptance-walk", "naccept": 2, "dlogz": 3}
        return real(*arguments, sampler=sampler, **options | short | {"npool": 1})

    monkeypatch.setattr(bilby, "run_sampler", run_sampler)


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", WHOLE_SCRIPTS, ids=lambda page: page.name)
def test_whole_scripts_run_as_pasted(page):
    script = "\n".join(snippets(page))
    assert "Verdict: GOOD" in subprocess.check_output([sys.executable, "-c", script], text=True)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if snippets(p) and p not in WHOLE_SCRIPTS], ids=lambda page: page.name
)
def test_snippets(page):
    ifos, priors = HEAVY.interferometers(), HEAVY.priors()
    likelihood = heterodyned(HEAVY, ifos=ifos)
    given = {"bilby": bilby, "interferometers": ifos, "priors": priors, "likelihood": likelihood}
    given |= {"waveform_generator": HEAVY.generator()}
    given |= {"result": pd.DataFrame(near_points(likelihood))}
    for snippet in snippets(page):
        exec(snippet, given)
    made = given["likelihood"]
    assert made.log_likelihood_ratio(made.fiducial_parameters) > 100
    if "my_model" in given:
        assert np.isfinite(given["my_model"](np.arange(99.0), 3e4, 1.0)["plus"]).all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = page.read_text()
    links = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
    files = [ROOT / name for name in re.findall(r"(?:examples|configs|benchmarks)/\w+\.\w+", text)]
    assert [path for path in links + files if not path.exists()] == []


@pytest.mark.parametrize(
    "module",
    [transient, report, dynamic, posterior, plugin, lisa.channel, lisa.source, lisa.simulation],
    ids=lambda module: module.__name__,
)
def test_the_docstrings_examples(module, heavy):
    own = copy.deepcopy(heavy)
    given = {"bilby": bilby, "likelihood": own, "interferometers": own.interferometers}
    given |= {"waveform_generator": HEAVY.generator(), "result": pd.DataFrame(near_points(heavy))}
    given |= {"noise_result": bilby.read_in_result(str(ROOT / "tests/released/noise_result.hdf5"))}
    given |= {"priors": HEAVY.priors()}
    if module.__package__ == lisa.__name__:
        given = {name: getattr(lisa, name) for name in lisa.__all__} | {"np": np}
    outcome = doctest.testmod(module, extraglobs=given)
    assert outcome.attempted
    assert not outcome.failed


def example(name, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "examples")
        patch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def number_after(words, text):
    return float(re.search(rf"{words} *(-?[\d.]+(e-?\d+)?)", text)[1])


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--nlive", "60"]])
def test_the_demo(flags, capsys):
    assert cli.main(["demo", "--outdir", "out", "--npool", "1", *flags]) == 0
    printed = capsys.readouterr().out
    assert "90% interval" in printed
    assert printed.strip().endswith("The result can be used as it is.")
    posterior = bilby.read_in_result("out/demo_result.json").posterior
    assert posterior.chirp_mass.median() == pytest.approx(28, abs=3)
    wanted = {"demo_corner.png", "demo_accuracy.png", "demo_sky_map.png"}
    wanted |= set() if flags else {"demo_diagnostics.png"}
    assert wanted <= {path.name for path in Path("out").iterdir()}


@pytest.mark.parametrize(
    "arguments",
    [
        ["own_model.py"],
        pytest.param(["einstein_telescope.py", "--minimum-frequency", 40], marks=pytest.mark.slow),
    ],
)
def test_examples_of_models_and_detectors(arguments, capsys):
    example(*arguments)
    assert abs(number_after("at the injection:", capsys.readouterr().out)) < 0.1


@pytest.mark.slow
def test_the_lisa_example(capsys):
    example("lisa.py", "--duration", 10 * 2**15)
    assert "Verdict: GOOD" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--higher-harmonics"]])
def test_the_lisa_example_recovers_its_injection(flags):
    """At full size, and in a process of its own, where the sampler runs to its end."""
    command = [sys.executable, ROOT / "examples" / "lisa.py", *flags]
    printed = subprocess.check_output(command, text=True)
    assert "Verdict: GOOD" in printed
    ranks = [float(rank) for rank in re.findall(r"at quantile ([\d.]+\d)", printed)]
    assert len(ranks) == 9
    assert all(0 < rank < 1 for rank in ranks)


@pytest.mark.slow
def test_the_drifting_noise_example(capsys):
    example("drifting_noise.py")
    printed = capsys.readouterr().out
    widths = [
        number_after(f"{kind}: geocent_time width", printed) for kind in ("stationary", "dynamic")
    ]
    assert widths[1] > 1.3 * widths[0]


@pytest.mark.slow
def test_the_gw150914_example(open_data, capsys):
    example("gw150914.py", "--data", open_data)
    assert "Verdict: GOOD" in capsys.readouterr().out


@pytest.mark.slow
def test_the_gw151012_example(open_data):
    example("gw151012_noise.py", "--data", open_data, "--outdir", "out")
    assert {"noise.png", "comparison.png"} <= {path.name for path in Path("out").iterdir()}


@pytest.mark.slow
def test_the_eccentricity_example_meets_the_savage_dickey_ratio(open_data, capsys):
    example("eccentricity.py", "--data", open_data, "--outdir", "out")
    printed = capsys.readouterr().out
    ratio = number_after("Savage-Dickey ratio:", printed)
    assert number_after("for eccentricity:", printed) == pytest.approx(ratio, abs=0.4)
