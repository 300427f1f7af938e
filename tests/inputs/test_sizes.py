"""A model past a stated limit is refused quickly, before it takes much memory."""

import time
import tracemalloc
import warnings
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from benchmarks.sizes import build
from cfst_mixed.core.parts.fixed_effects import Mean
from cfst_mixed.inputs import cost
from cfst_mixed.inputs.reading import sizes

from .built import design, of_arrays

ROW = np.arange(120_000)
DATA = pd.DataFrame({"y": np.sin(ROW), "x": np.cos(3 * ROW), "id": ROW // 6})
DATA = DATA.assign(**{f"f{n}": ROW % n for n in (2, 7, 51, 301, 997, 4001, 20_011)})
POWERS = [f"I(x**{k})" for k in range(1, 52)]


@contextmanager
def capped(megabytes, seconds):
    tracemalloc.start()
    start = time.process_time()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
        assert time.process_time() - start < seconds
    finally:
        tracemalloc.stop()


CASES = {
    "levels": ({"formula": "y ~ C(f20011)"}, r"20,010 columns.*\(1 \| f20011\)"),
    "cells": ({"formula": "y ~ C(f4001)"}, r"480,000,000 cells.*\(1 \| f4001\)"),
    "interaction": ({"formula": "y ~ C(f997):C(f301)"}, r"\(1 \| f997:f301\)"),
    "terms": ({"formula": "y ~ " + "*".join(POWERS[:40])}, "limit is 5,000"),
    "power": ({"formula": f"y ~ ({'+'.join(POWERS)})**9"}, "limit is 5,000"),
    "long sum": ({"formula": "y ~ " + "+".join(["x"] * 3000)}, "more terms than"),
    "order": (
        {"formula": "y ~ " + ":".join(f"I(x > 0.{k})" for k in range(9))},
        "9 categories",
    ),
    "spline": ({"formula": "y ~ bs(x, df=100000)"}, "smaller df"),
    "slopes": ({"re_formula": "+".join(POWERS[:20])}, "21 random effects"),
    "levels as slopes": ({"re_formula": "C(f997)"}, r"limit is 20.*\(1 \| id:f\)"),
    "outer slopes": ({"formula": "y ~ (1 | id) + (C(f51) | f7)"}, "limit is 20"),
    "scale": ({"scale_formula": "C(f301)"}, "300 columns, and the limit is 200"),
    "var_groups": ({"var_groups": "f301"}, "301 levels, and the limit is 200"),
    "components": ({"vc_formula": dict.fromkeys(POWERS, "0 + x")}, "51 variance"),
    "subgroups": (
        {"groups": "f2", "vc_formula": {"v": "0 + C(id)"}},
        "20,000 effects in one group",
    ),
    "nested": (
        {"formula": "y ~ (1 | f2) + (1 | f2:id)"},
        "20,000 effects in one group",
    ),
    "sparse": ({"exog_scale": sparse.eye(len(ROW))}, "120,000 columns"),
}


@pytest.mark.parametrize("case", CASES)
def test_past_a_limit(case):
    keywords, words = CASES[case]
    with capped(60, 5), pytest.raises(ValueError, match=words):
        design(DATA, **keywords)


def test_a_sparse_matrix_is_not_made_dense_first():
    with capped(60, 5), pytest.raises(ValueError, match="exog has 120,000 columns"):
        of_arrays(DATA.y, sparse.eye(len(ROW)), groups=DATA.id)


def test_the_advised_terms_take_little():
    with capped(60, 5):
        found = design(DATA, "y ~ x + (1 | f20011) + (1 | f997:f51)", groups="id")
    assert [len(factor.labels) for factor in found.outer] == [20_011, 997 * 51]


def test_a_thousand_levels_are_ordinary():
    sizes.CELLS.check(120_000 * 1000, "X")
    with capped(120, 10):
        assert design(DATA[:4000], "y ~ C(f997)").rows.X.shape == (4000, 997)


def test_the_manual_states_each_limit():
    page = (Path(__file__).parents[2] / "docs" / "data.md").read_text("utf-8")
    table = page.partition("## Size limits")[2]
    limits = [v for v in vars(sizes).values() if isinstance(v, sizes.Limit)]
    assert [limit for limit in limits if f"| {limit.most:,} |" not in table] == []


MEASURED = pd.read_csv(Path(__file__).parents[2] / "benchmarks/results/sizes.csv")


@pytest.mark.parametrize(
    ("kind", "size"),
    [("effects", 14), ("effects", 20), ("visits", 20), ("components", 25)],
)
@pytest.mark.filterwarnings("ignore:This model is large")
def test_the_forecast_agrees_with_the_measured_fits(kind, size):
    runs = MEASURED[(MEASURED.kind == kind) & (MEASURED["size"] == size)]
    assert len(runs)
    for run in runs.itertuples():
        definition = build(kind, run.family, run.groups, size)._definition
        found = cost.costs(definition.design.rows, definition.layout)
        assert 1 / 3 < sum(c.seconds for c in found) / run.seconds < 3


def test_the_forecast_for_many_columns():
    """Rows that repeat one row take no memory, so the limit itself can be tried."""
    small = build("columns", "skew-t", 20, 2)._definition

    def of_size(n, p):
        rows = replace(small.design.rows, y=np.broadcast_to(0.0, n))
        return rows, small.layout.swapped(Mean(tuple(map(str, range(p)))))

    runs = MEASURED.query("kind == 'columns' and family == 'skew-t' and seconds > 10")
    for run in runs.itertuples():
        found = cost.costs(*of_size(run.rows, run.size))[0]
        assert_allclose(found[2:], [run.seconds, 1e6 * run.megabytes], 0.5)
    with pytest.warns(UserWarning, match=r"1,000 columns.* 6 minute.* 10 GB"):
        cost.warn_of_cost(*of_size(248_000, 1000))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cost.warn_of_cost(*of_size(5_000_000, 10))


def test_a_long_wait_is_announced_before_the_fit():
    with pytest.warns(UserWarning, match=r"20 random effects.* minute\(s\) on one"):
        build("effects", "skew-t", 100, 20)
