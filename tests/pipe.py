"""Running bilby_pipe's real executables on the configs, in the working folder."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import bilby
from problems import ROOT

OURS = {"sampler": "heterodyne_mcmc", "sampler-kwargs": "{nsamples: 100}"}
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
}


def run(*command):
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout + done.stderr


def write_ini(changes, config="simulated_black_holes"):
    lines = (ROOT / "configs" / f"{config}.ini").read_text().splitlines()
    changes = {"outdir": "run"} | changes
    lines = [line for line in lines if line.split(" = ")[0] not in changes]
    Path("run.ini").write_text(
        "\n".join([*lines, *(f"{key} = {value}" for key, value in changes.items()), ""])
    )
    return "run.ini"


def summaries(pattern):
    results = [bilby.read_in_result(str(path)) for path in sorted(Path("run/result").glob(pattern))]
    return [result.meta_data["likelihood"]["heterodyne"] for result in results]


def report():
    (path,) = Path("run/result").glob("*_accuracy.json")
    return json.loads(path.read_text())


def condor_jobs():
    """The commands of the DAG, each after its parents."""
    dag = next(Path("run/submit").glob("dag_*.submit")).read_text()
    files = dict(re.findall(r"^JOB (\S+) (\S+)", dag, re.M))
    arguments = dict(re.findall(r'^VARS (\S+) ARGS="(.*)"', dag, re.M))
    parents = {
        child: these.split() for these, child in re.findall(r"^Parent (.*) Child (\S+)", dag, re.M)
    }
    done = []
    while len(done) < len(files):
        job = next(
            job for job in files if job not in done and set(parents.get(job, [])) <= set(done)
        )
        done.append(job)
        executable = re.search(r"^executable = (.*)", Path(files[job]).read_text(), re.M)[1]
        yield [executable, *shlex.split(arguments[job])]
