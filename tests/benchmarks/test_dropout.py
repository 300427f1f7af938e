"""The studies of dropout and of quick refits run, and the manual quotes them."""

import pandas as pd

from benchmarks import dropout, refits
from benchmarks.runner import HERE, Runner

DOCS = HERE.parent / "docs"


def test_a_sample_of_each_study_runs():
    mar, jump = dropout.one(0, 0)
    assert not mar["failed"]
    assert 0 < jump["se"] < mar["se"]
    (found,) = refits.one("t with AR(1), 120", 0)
    assert found["shortcut"]
    assert found["short"] < 1e-4


def test_the_manual_has_the_stored_levels():
    page, stored = DOCS / "trials.md", pd.read_csv(Runner.results / "dropout.csv")
    for (_, model), own in stored.groupby(["effects", "model"]):
        pairs = zip(own["rejects"] + 1e-9, own["error"] + 1e-9, strict=True)
        rates = " | ".join(f"{100 * a:.1f} ± {100 * b:.1f}" for a, b in pairs)
        assert f"| {model} | {rates} |" in page.read_text("utf-8")


def test_the_manual_has_the_stored_count_of_quick_refits():
    allowed = pd.read_csv(Runner.results / "refits.csv").query("allowed")
    assert allowed["lower"].sum() == 0
    page = (DOCS / "intervals.md").read_text("utf-8")
    assert f"{allowed['shortcut'].sum()} samples" in page
