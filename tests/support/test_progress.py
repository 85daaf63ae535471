"""Off a terminal, progress is a plain line now and then."""

import time

from bilby_heterodyne._support import progress


def wait_for_a_line(log):
    count = len(log)
    for _ in range(1000):
        time.sleep(0.01)
        if len(log) > count + 1:
            return log[-1][1]
    raise AssertionError("no line was written")


def test_a_step_that_says_nothing_still_writes_lines_with_the_steps_within_it(
    log, capsys, monkeypatch
):
    monkeypatch.setattr(progress, "LOG_INTERVAL", 0.01)
    with progress.Progress("Counting", 1000) as report:
        report.reach(500, "sheep")
        report.reach(3, "sheep")
        assert wait_for_a_line(log) == "Counting: 500 of 1000 sheep"
        with progress.Progress("Shearing", 2):
            assert wait_for_a_line(log) == "Counting: 500 of 1000 sheep. Shearing: 0 of 2"
    assert "\r" not in capsys.readouterr().err


def test_a_short_step_is_silent(log):
    assert list(progress.progress(range(3), "Counting")) == [0, 1, 2]
    assert not log
