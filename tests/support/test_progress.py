"""Off a terminal, progress is a plain line now and then."""

from bilby_heterodyne._support import progress


def test_lines_are_few_and_never_run_backwards(log, capsys, monkeypatch):
    clock = iter(range(10**6))
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with progress.Progress("Counting", 1000) as report:
        for count in [*range(500), *range(500)]:
            report.reach(count)
    counts = [int(text.split()[1]) for _, text in log]
    assert 5 < len(counts) < 20
    assert counts == sorted(counts)
    assert "\r" not in capsys.readouterr().err
