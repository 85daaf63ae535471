"""A stale, damaged or full cache of compiled code costs a compilation and no more."""

import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.dispatcher import Dispatcher

HEADER = "from compiling import compiled\n"
CALL = "import caller; print(caller.outer(1.0), len(caller.outer.stats.cache_hits))"
FULL = "import numba.core.caching as c; c.IndexDataCacheFile._save_data = lambda *_: open('/dev/full', 'wb', 0).write(b'x');"  # noqa: E501


def write_callee(factor):
    Path("callee.py").write_text(f"{HEADER}@compiled\ndef inner(x):\n    return {factor} * x\n")


def run(before=""):
    """The value, and whether it came from the cache."""
    value, hits = subprocess.check_output([sys.executable, "-B", "-c", before + CALL]).split()
    return float(value), bool(int(hits))


@pytest.fixture(autouse=True)
def modules(in_scratch_folder, monkeypatch):
    from bilby_heterodyne._support import compiling

    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    Path("compiling.py").write_text(Path(compiling.__file__).read_text())
    write_callee(2)
    outer = "@compiled\ndef outer(x):\n    return inner(x) + 1\n"
    Path("caller.py").write_text(f"{HEADER}from callee import inner\n{outer}")


def test_a_changed_callee_in_another_file():
    assert [run(), run()] == [(3, False), (3, True)]
    write_callee(5)
    assert [run(), run()] == [(6, False), (6, True)]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_mended(suffix):
    run()
    for path in Path("__pycache__").glob(f"*.{suffix}"):
        whole = path.read_bytes()
        path.write_bytes(whole[: len(whole) // 2] + bytes(30) + whole[len(whole) // 2 + 30 :])
    assert run()[0] == 3
    assert run() == (3, True)


def test_a_full_disk():
    assert run(FULL) == (3, False)


def reached(dispatcher):
    yield dispatcher
    function = dispatcher.py_func
    for name in function.__code__.co_names:
        if isinstance(callee := function.__globals__.get(name), Dispatcher):
            yield from reached(callee)


def test_functions_that_are_not_inlined_keep_their_arithmetic_in_order():
    """Or else a process that compiles would round differently from one that reads the cache."""
    modules = [each for name, each in sys.modules.items() if name.startswith("bilby_heterodyne")]
    functions = [f for each in modules for f in vars(each).values() if isinstance(f, Dispatcher)]
    separate = [each for each in functions if not each.targetoptions["forceinline"]]
    assert separate
    for function in separate:
        assert not [each for each in reached(function) if each.targetoptions["fastmath"]]
