import os

os.environ["OMP_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "agg"

import logging
from pathlib import Path

import bilby
import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers
from problems import HEAVY, heterodyned

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# Hypothesis would also draw the numbers in whichever local modules happen to be imported, so the
# examples would depend on the order of the tests and on how the package is installed.
providers.is_local_module_file = lambda path: False
bilby.core.utils.logger.setLevel("WARNING")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    """Bilby writes tables and results into the working folder."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def bilby_is_left_as_it_was():
    """Either of these would change every later run in the process."""
    yield
    assert not bilby.core.utils.command_line_args.clean
    assert not bilby.core.utils.logger.filters


@pytest.fixture(scope="session")
def heavy():
    """The default likelihood for the heavy binary, from the priors alone. Do not change it."""
    return heterodyned(HEAVY, search=True)


@pytest.fixture
def log():
    """The messages that Bilby's logger gets, as (level name, text)."""
    messages, logger = [], bilby.core.utils.logger
    handler = logging.Handler()
    handler.emit = lambda record: messages.append((record.levelname, record.getMessage()))
    logger.addHandler(handler)
    logger.setLevel("INFO")
    yield messages
    logger.setLevel("WARNING")
    logger.removeHandler(handler)


@pytest.fixture
def open_data():
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("GWOSC_DATA", default))
    if not list(folder.glob("H-H1_*-1126259446-32.hdf5")):
        pytest.skip("needs a folder of GWOSC files: set GWOSC_DATA")
    return folder
