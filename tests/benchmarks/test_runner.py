"""The runner of the Monte Carlo studies."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.runner import Runner


def draw(sample):
    value = np.random.default_rng(sample).normal()
    return [{"value": value}, {"value": np.inf if sample % 2 else np.nan}]


@pytest.fixture
def runner(tmp_path):
    return Runner(None, 1, tmp_path / "checkpoints", tmp_path / "results")


def test_an_interrupted_run_resumes_where_it_stopped(runner, tmp_path):
    ran = []

    def interrupted(sample):
        if sample == 3:
            raise KeyboardInterrupt
        return draw(sample)

    def counted(sample):
        ran.append(sample)
        return draw(sample)

    with pytest.raises(KeyboardInterrupt):
        runner.collect("part", interrupted, 5)
    with (runner.checkpoints / "part.jsonl").open("a") as file:
        file.write('\n[3, [{"val')
    resumed = runner.collect("part", counted, 5)
    smaller = replace(runner, samples=4).collect("part", counted, 5)
    assert ran == [3, 4]
    whole = replace(runner, checkpoints=tmp_path / "other").collect("part", draw, 5)
    pd.testing.assert_frame_equal(resumed, whole, check_exact=True)
    pd.testing.assert_frame_equal(smaller, whole[:8], check_exact=True)


@pytest.mark.slow
def test_workers_give_the_samples_in_order(runner):
    found = replace(runner, jobs=2).collect(
        "part", lambda sample: [{"square": sample**2}], 20
    )
    assert found["square"].tolist() == [sample**2 for sample in range(20)]


def test_the_command_line(tmp_path, capsys):
    argv = ["--samples", "7", "--jobs", "2", "--results", str(tmp_path)]
    assert Runner.from_command_line("", argv) == Runner(7, 2, results=tmp_path)
    with pytest.raises(SystemExit):
        Runner.from_command_line("", ["--samples", "0"])
    assert "at least 2" in capsys.readouterr().err
