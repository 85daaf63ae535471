"""An analysis under a real Slurm, which the test starts for itself on the loopback address.

It needs root, and Debian's packages slurmctld, slurmd, slurm-client and munge.
"""

import contextlib
import ipaddress
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import bilby
import pytest
from pipe import ENVIRONMENT, OURS, report, run, write_ini

from bilby_heterodyne.sampler.checkpoint import read_checkpoint

pytestmark = pytest.mark.slow
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
MpiDefault=none
ReturnToService=2
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def wait_until(condition, what, seconds=600):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited in vain until {what}"
        time.sleep(0.2)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture
def slurm(monkeypatch):
    """The path of the running cluster's configuration."""
    if os.geteuid() or not all(map(shutil.which, ["munged", "slurmctld", "slurmd", "sbatch"])):
        pytest.skip("needs root, Slurm and munge")
    host = socket.gethostname()
    # The daemons listen on the address that the host's name has.
    if not ipaddress.ip_address(socket.gethostbyname(host)).is_loopback:
        pytest.skip(f"{host} must be a name of the loopback address")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        key, path = folder / "munge.key", folder / "slurm.conf"
        key.touch(0o600)
        key.write_bytes(os.urandom(128))
        ports = free_port(), free_port()
        path.write_text(CONFIGURATION.format(host=host.split(".")[0], ports=ports, folder=folder))
        monkeypatch.setitem(ENVIRONMENT, "SLURM_CONF", str(path))
        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        munge = [f"--{flag}={folder}/munge.{suffix}" for flag, suffix in files.items()]
        log = stack.enter_context(open("daemons.log", "w"))
        for command in (["munged", "--foreground", *munge], ["slurmctld", "-D"], ["slurmd", "-D"]):
            daemon = subprocess.Popen(command, env=ENVIRONMENT, stdout=log, stderr=log)
            stack.callback(daemon.wait)
            stack.callback(daemon.terminate)
            wait_until((folder / "munge.socket").exists, "munge started", 30)
        wait_until(lambda: "idle" in run("sinfo", "--noheader"), "the node was up", 60)
        stack.callback(run, "scancel", "--user=root")
        yield path


def queue():
    return run("squeue", "--noheader", "--format=%j %T %r")


def test_a_cancelled_job_resumes(slurm):
    changes = OURS | {
        "sampler-kwargs": "{nsamples: 5000, check_point_delta_t: 1}",
        "scheduler": "slurm",
        # bilby_pipe 1.10 puts a space before its own names for the logs, which sbatch refuses.
        "scheduler-args": "mem=1G output=run/%x.out error=run/%x.err",
        "environment-variables": f"{{SLURM_CONF: {slurm}, OMP_NUM_THREADS: 1}}",
    }
    run("bilby_pipe", write_ini(changes), "--submit")

    def under_way():
        assert queue(), "the jobs ended"
        stored = [read_checkpoint(path) for path in Path("run/result").glob("*_resume.pickle")]
        return stored and stored[0] and stored[0]["done"] > 0

    wait_until(under_way, "the run had samples")
    run("scancel", "--user=root")
    wait_until(lambda: not queue(), "the jobs had left")
    (checkpoint,) = Path("run/result").glob("*_resume.pickle")
    cancelled = read_checkpoint(checkpoint)
    assert 0 < cancelled["done"] < 1
    assert not list(Path("run/result").glob("*_result.hdf5"))

    run("sbatch", next(Path("run/submit").glob("slurm_*_master.sh")))
    wait_until(lambda: not queue() or "Never" in queue(), "the jobs had ended")
    (log,) = Path("run").glob("*_H1L1.err")
    assert "Resuming from" in log.read_text()
    assert "reusing the search" in log.read_text()
    (path,) = Path("run/result").glob("*_result.hdf5")
    record = bilby.read_in_result(str(path)).meta_data["heterodyne_mcmc"]
    assert record["converged"]
    assert record["seed"] == cancelled["state"]["seed"]
    betas = cancelled["state"]["population"]["betas"]
    assert list(record["betas"][: len(betas)]) == betas
    assert report()["passed"]
