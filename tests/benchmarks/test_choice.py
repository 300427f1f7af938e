"""The study of the automatic choice runs, and the manual quotes it."""

import pandas as pd

from benchmarks import choice
from benchmarks.runner import HERE, Runner

COLUMNS = ("default_covers", "default_warns", "default_silent", "auto_covers")


def manual_rows():
    stored = pd.read_csv(Runner.results / "choice.csv").sort_values("groups")
    for name in choice.DESIGNS:
        own = stored[stored["design"] == name]
        cells = [", ".join(f"{value:.0f}" for value in own[c]) for c in COLUMNS]
        cells.append(", ".join(f"{value:.2f}" for value in own["auto_error"]))
        yield f"| {name} | {' | '.join(cells)} |"


def test_a_sample_runs():
    (row,) = choice.one(list(choice.DESIGNS).index("responders"), 120, 0)
    assert row["family"] == "normal"
    assert abs(row["auto_error"] - row["gaussian_error"]) < 1e-3


def test_the_manual_has_the_stored_figures():
    page = (HERE.parent / "docs" / "choosing.md").read_text("utf-8")
    assert [row for row in manual_rows() if row not in page] == []
