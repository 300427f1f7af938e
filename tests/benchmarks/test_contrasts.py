"""The study of the family-wise error counts what it says, and the manual quotes it."""

import pandas as pd
import pytest

from benchmarks import contrasts
from benchmarks.runner import HERE, Runner

STORED = pd.read_csv(Runner.results / "contrasts.csv")


@pytest.mark.slow
def test_a_tiny_run_writes_a_table_like_the_stored_one(tmp_path):
    contrasts.run(Runner(2, 1, tmp_path, tmp_path))
    found = pd.read_csv(tmp_path / "contrasts.csv")
    assert list(found) == list(STORED)
    assert found[["shape", "test"]].equals(STORED[["shape", "test"]])


def test_the_manual_has_the_stored_figures():
    page = (HERE.parent / "docs" / "reporting.md").read_text("utf-8")
    for _, own in STORED.groupby("shape"):
        pairs = zip(own["rejects"], own["error"] + 1e-9, strict=True)
        assert " | ".join(f"{100 * a:.1f} ± {100 * b:.1f}" for a, b in pairs) in page
