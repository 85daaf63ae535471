"""The `bilby_heterodyne` command."""

import argparse
import logging
import os
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from . import bilby_pipe_results
from .demo import run_demo

BAD_VERDICT = 1
BAD_INPUT = 2


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"must be a whole number above zero, not {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("bilby_heterodyne", description="The heterodyned likelihood.")
    commands = parser.add_subparsers(dest="command", required=True)
    defaults = argparse.ArgumentDefaultsHelpFormatter
    demo = commands.add_parser(
        "demo", help="analyse a simulated precessing binary, offline", formatter_class=defaults
    )
    demo.add_argument("--outdir", type=Path, default=Path("outdir_demo"), help="output folder")
    demo.add_argument("--nlive", type=_count, help="sample with dynesty and this many live points")
    demo.add_argument("--npool", type=_count, default=2, help="processes")
    check = commands.add_parser(
        "check",
        help="compare a bilby_pipe result with the exact likelihood",
        epilog="Exits with 0 for a good verdict, 1 for a bad one, and 2 for input it cannot use.",
    )
    check.add_argument("result", type=Path, help="the result file")
    check.add_argument("--data-dump", type=Path, help="default: the one that the result names")
    check.add_argument("--outdir", type=Path, help="default: the result's folder")
    check.add_argument("--max-samples", type=_count, default=1000, help="default: 1000")
    check.add_argument("--reweight", action="store_true", help="also write a reweighted result")
    run = commands.add_parser(
        "run",
        help="analyse all the events of bilby_pipe inis",
        epilog="Exits with 0 if every event has converged, 2 for an ini it cannot use, and else 1.",
    )
    run.add_argument("inis", nargs="+", type=Path, metavar="INI", help="bilby_pipe's ini files")
    where = run.add_mutually_exclusive_group()
    where.add_argument("--processes", type=_count, metavar="N", help="default: all the cores")
    where.add_argument("--scheduler", metavar="ADDRESS", help="that of a running Dask scheduler")
    run.add_argument("--time-limit", type=_count, metavar="SECONDS", help="for each event")
    return parser


@contextmanager
def _warnings_only() -> Iterator[None]:
    """Hide all but warnings. That takes a filter, since bilby_pipe resets the loggers' levels."""

    def serious(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    with ExitStack() as stack:
        for logger in map(logging.getLogger, ("bilby", "bilby_pipe")):
            logger.addFilter(serious)
            stack.callback(logger.removeFilter, serious)
        yield


@_warnings_only()
def _check(arguments: argparse.Namespace) -> bool:
    path = arguments.result
    result = bilby_pipe_results.read_result(path)
    dump = arguments.data_dump or bilby_pipe_results.find_data_dump(result, path)
    likelihood = bilby_pipe_results.rebuild_likelihood(result, dump)
    report = likelihood.check_accuracy(result, arguments.max_samples, stored_values=True)
    print(report)
    outdir = arguments.outdir or path.parent
    stem = Path(path.name.removesuffix(".gz")).stem.removesuffix("_result")
    written = [outdir / f"{stem}_accuracy.json", outdir / f"{stem}_accuracy.png"]
    report.save(written[0])
    report.plot(written[1])
    if arguments.reweight:
        written.append(
            bilby_pipe_results.save_beside(
                report.reweight(), outdir / f"{stem}_reweighted_result", path
            )
        )
    print("Wrote", ", ".join(map(str, written)))
    # A merged result has the record of its first job alone, and the column of every job.
    record = result.meta_data.get("heterodyne_mcmc", {})
    converged = record.get("converged", True) and np.all(result.posterior.get("converged", True))
    if not converged:
        print("The sampler has NOT converged, in this run or in one that was merged into it")
    return bool(report.passed and converged)


def _run(arguments: argparse.Namespace) -> bool:
    try:
        from ..campaign import events, processes, summary
    except ImportError as error:
        raise ValueError("run needs bilby_pipe: install the pipe extra") from error
    with _warnings_only():
        found = events.read_events(arguments.inis)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = arguments.processes or cores or 1
    rows = processes.run_events(found, count, arguments.scheduler, arguments.time_limit)
    for outdir in dict.fromkeys(event.outdir for event in found):
        own = [row for event, row in zip(found, rows, strict=True) if event.outdir == outdir]
        summary.write_table(outdir, own)
        statuses = Counter(row["status"] for row in own)
        print(f"{outdir / 'summary.csv'}:", ", ".join(f"{n} {s}" for s, n in statuses.items()))
        with _warnings_only():
            p_values = summary.write_pp_plot(outdir, own)
        if p_values:
            print(f"{outdir / 'pp.png'}:", ", ".join(f"{k} {p:.2g}" for k, p in p_values.items()))
    return all(row["status"] == "converged" for row in rows)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        if arguments.command == "demo":
            passed = run_demo(arguments.outdir, arguments.nlive, arguments.npool)
        else:
            passed = {"check": _check, "run": _run}[arguments.command](arguments)
    except (ValueError, OSError) as error:
        print(f"bilby_heterodyne: {' '.join(str(error).split())}", file=sys.stderr)
        return BAD_INPUT
    return 0 if passed else BAD_VERDICT
