"""lme4's terms: how they are read, and where their effects go."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cfst_mixed.inputs.formulas.syntax import Bar, take_bars
from cfst_mixed.inputs.new_rows import NewRows

from ..trial import trial, with_gaps
from .built import design, reloaded

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA = trial().assign(
    centre=lambda d: (d.id - 1) // 5,
    seat=lambda d: (d.id - 1) % 5,  # labels that restart in each centre
    region=lambda d: d.centre // 2,
    item=lambda d: (d.id + d.visit) % 7,
)
ONE = np.ones(len(DATA))

FIXED = st.sampled_from(
    ["x", "0", "a:b", "(a + b)**2", "I(a | b)", "Q('(1 | g) + ~')", 'f("|)", [a | b])']
)
PIECES = st.lists(
    st.sampled_from(["g", "h", "C(k)", "Q('a/b:|')", "f(a / b, c | d)"]),
    min_size=1,
    max_size=4,
    unique=True,
)


@st.composite
def bar_terms(draw):
    """Return a term's text, and what it stands for."""
    space = draw(st.sampled_from(["", " ", "\n "]))
    effects = " + ".join(draw(st.lists(FIXED, min_size=1, max_size=2)))
    double, pieces = draw(st.booleans()), draw(PIECES)
    joints = [draw(st.sampled_from("/:")) for _ in pieces[1:]]
    right = "".join(space + p + j for p, j in zip(pieces, [*joints, ""], strict=True))
    ends = [n + 1 for n, joint in enumerate([*joints, "/"]) if joint == "/"]
    depth = draw(st.integers(1, 2))
    text = f"{'(' * depth}{effects}{space}{'|' * (1 + double)}{right}{')' * depth}"
    return text, [Bar(effects, tuple(pieces[:end]), double) for end in ends]


@settings(max_examples=150)
@given(st.lists(st.one_of(FIXED.map(lambda t: (t, None)), bar_terms()), min_size=1))
def test_the_parser_returns_what_was_written(terms):
    rest, bars = take_bars("y ~ " + " + ".join(text for text, _ in terms))
    assert bars == [found for _, found in terms if found]
    fixed = "+".join(text for text, found in terms if not found) or "1"
    assert rest.replace(" ", "") == f"y~{fixed}".replace(" ", "")


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::SyntaxWarning")
@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"()|+-:/*~'10 #", "(1|id)", "x", "arm", "I("])))
def test_any_text_gives_a_design_or_a_value_error(tokens):
    text = "y ~ (1 | item) + " + "".join(tokens)
    try:
        found = design(DATA, text)
    except ValueError:
        return
    assert (found.unit, found.formulas.text) == ("item", text)


@pytest.mark.parametrize(
    ("text", "fixed", "random"),
    [
        ("y ~ x + (x | id)", "y ~ x", "~x"),
        ("y ~ x +  + (1 | id)", "y ~ x", "1"),
        ("y ~ (1|id)", "y ~ 1", "1"),
        ("y ~ (0 + x | id) + w - 1", "y ~ w - 1", "0 + x"),
        ("y ~ 0 + (x - 1 | id) + arm", "y ~ 0 + arm", "0 + x"),
        ("y ~ (side | id) - 1 + x", "y ~ 0 + x", "side"),
        ("y ~ I(flag | (x > 0)) + (1 | Q('id'))", "y ~ I(flag | (x > 0))", "1"),
    ],
)
def test_one_factor_is_groups_with_re_formula(text, fixed, random):
    data = with_gaps(DATA, "id")
    found, expected = design(data, text), design(data, fixed, random, groups="id")
    for name in ("y", "X", "Z", "V", "group"):
        assert_array_equal(getattr(found.rows, name), getattr(expected.rows, name))
    for name in ("x_names", "z_names", "sources", "given", "n_dropped", "d_mask"):
        assert getattr(found, name) == getattr(expected, name)
    pd.testing.assert_index_equal(found.labels, expected.labels)
    assert (found.unit, expected.unit, found.formulas.text) == ("id", None, text)


@pytest.mark.parametrize(
    ("terms", "mask"),
    [
        ("(x + w || id)", np.eye(3)),
        ("(1 | id) + (0 + x + w | id)", [[1, 0, 0], [0, 1, 1], [0, 1, 1]]),
        ("(x | id) + (0 + w | centre:seat)", [[1, 1, 0], [1, 1, 0], [0, 0, 1]]),
    ],
)
def test_terms_on_one_factor_are_independent(terms, mask):
    found = design(DATA, f"y ~ {terms}")
    assert found.z_names == ["id", "x", "w"]
    assert_array_equal(found.rows.Z, np.column_stack([ONE, DATA.x, DATA.w]))
    assert_array_equal(found.d_mask, mask)


def test_the_innermost_of_a_nesting_is_the_unit():
    found = design(DATA, "y ~ (x | region/centre/seat)")
    assert found.unit == "region:centre:seat"
    assert found.labels[6] == (0, 1, 1)
    assert_array_equal(found.rows.group, DATA.id - 1)
    assert [(f.name, f.names, f.crossed) for f in found.outer] == [
        ("region", ["Intercept", "x"], False),
        ("region:centre", ["Intercept", "x"], False),
    ]
    assert_array_equal(found.rows.outer[1].code, DATA.centre)
    assert_array_equal(found.rows.outer[1].Z, np.column_stack([ONE, DATA.x]))


def test_labels_that_restart_are_crossed_unless_written_as_nested():
    found = design(DATA, "y ~ (1 | centre) + (x || seat)")
    assert (found.unit, found.outer[0].crossed) == ("centre", True)
    assert_array_equal(found.outer[0].mask, np.eye(2))


@pytest.mark.parametrize("groups", ["id", DATA.id.to_numpy()], ids=["name", "values"])
def test_groups_choose_the_unit(groups):
    found = design(DATA, "y ~ (1 | centre) + (0 + x | id)", groups=groups)
    assert (found.unit, found.z_names, found.outer[0].name) == ("id", ["x"], "centre")
    found = design(DATA, "y ~ (1 | centre)", groups=groups)
    assert_array_equal(found.rows.Z, ONE[:, None])
    assert_array_equal(found.rows.group, DATA.id - 1)


def test_groups_whose_labels_restart_warn():
    with pytest.warns(UserWarning, match="recur in several levels of centre"):
        assert len(design(DATA, "y ~ (1 | centre/seat)", groups="seat").labels) == 5
    assert len(design(DATA, "y ~ (1 | centre/id)", groups="id").labels) == 30


def test_a_nested_factor_is_a_component():
    found = design(DATA, "y ~ (1 | centre) + (1 | id)")
    expected = design(DATA, "y ~ 1", "1", {"id": "0 + C(id)"}, groups="centre")
    assert_array_equal(found.rows.V, expected.rows.V)
    assert (found.outer, found.components[0].name) == ((), "id")
    assert found.components[0].columns(1) == {j: str(6 + j) for j in range(5)}


def test_correlated_slopes_stand_subgroup_by_subgroup():
    found = design(DATA, "y ~ (1 | id) + (x | id:side)")
    left, right = DATA.side == "left", DATA.side == "right"
    expected = np.column_stack([left, left * DATA.x, right, right * DATA.x])
    assert_array_equal(found.rows.V, expected)
    assert found.components[0].slopes == ("Intercept", "x")
    assert found.components[0].columns(0)[3] == "1:right, x"
    found = design(DATA, "y ~ (1 | id) + (x || id:side)")
    assert_array_equal(found.rows.V, expected[:, [0, 2, 1, 3]])
    assert [(p.name, p.slopes) for p in found.components] == [
        ("id:side", ()),
        ("x|id:side", ()),
    ]


def test_a_keyword_of_python_may_name_a_column():
    data = DATA.rename(columns={"y": "yield", "id": "class", "x": "lambda"})
    found = reloaded(design(data, "yield ~ lambda + np.exp(class / 9) + (1 | class)"))
    assert (found.y_name, found.x_names[1], found.unit) == ("yield", "lambda", "class")
    assert_array_equal(NewRows.of(found, data, True, {}).X[:, 2], np.exp(DATA.id / 9))


def test_long_identifiers_stay_distinct():
    found = design(DATA.assign(id=DATA.id + 2**60), "y ~ (1 | id)")
    assert list(found.labels) == [2**60 + i for i in range(1, 31)]


ALL_KINDS = "y ~ (x || centre/seat) + (x | id:side) + (center(w) | item)"


@pytest.mark.parametrize("route", [lambda d: d, reloaded], ids=["built", "loaded"])
def test_new_rows_find_their_levels(route):
    fitted = design(DATA, ALL_KINDS)
    new = DATA[6:11].assign(
        seat=[1, 9, 1, 1, 1],
        centre=[0, 0, 77, 0, 0],
        side=["left", "right", "left", "middle", "left"],
        item=[2, 3, 4, 55, np.nan],
    )
    rows, complete, unseen = NewRows.of(route(fitted), new, True, {}).rows(
        True, None, True
    )
    assert list(complete) == [True] * 4 + [False]
    assert list(rows.group) == [1, -1, -1, 1]
    assert [list(f.code) for f in rows.outer] == [[0, 0, -1, 0], [2, 3, 4, -1]]
    assert_allclose(rows.outer[1].Z, fitted.rows.outer[1].Z[6:10])
    assert_array_equal(rows.Z, fitted.rows.Z[6:10])
    assert_array_equal(rows.V, fitted.rows.V[6:10] * np.c_[[1, 0, 0, 0]])
    x = DATA.x[6:10]
    assert_allclose(unseen, np.c_[ONE[:4], 2 * x, x * x] * np.c_[[0, 1, 1, 1]])


def test_the_population_needs_no_labels():
    fitted = reloaded(design(DATA, ALL_KINDS))
    assert_array_equal(fitted.rows.outer[1].code, DATA.item)
    for new in (DATA[["x", "w"]], None):
        rows = NewRows.of(fitted, new, True, {}).rows(False, None, True)[0]
        assert_array_equal([rows.group, *(f.code for f in rows.outer)], -1)


def test_one_group_may_hold_crossed_components():
    crossed = {"id": "0 + C(id)", "item": "0 + C(item)"}
    assert design(DATA, "y ~ x", None, crossed, groups=ONE).rows.V.shape == (180, 37)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("(1 | )", "lacks a factor"),
        ("(1 | id/)", "lacks a factor"),
        ("(1 | 1)", "lacks a factor"),
        ("( | id)", "no effects left"),
        ("(0 | id)", "no effects"),
        ("(1 | id | arm)", "more than one bar"),
        ("(1 ||| id)", "more than one bar"),
        ("((1 | id) | arm)", "more than one bar"),
        ("(1 | id + arm)", "only by '/' and ':'"),
        ("(1 | id/id)", "names id twice"),
        ("x ~ (1 | id)", "one '~'"),
        ("1 | id", "outside parentheses"),
        ("x:(1 | id)", "own parentheses"),
        ("x - (1 | id)", "own parentheses"),
        ("(1 | id) (1 | arm)", "own parentheses"),
        ("(1 | id", "own parentheses"),
        ("(x + | id)", r"Cannot read the term \(x \+ \| id\)"),
        ("(1 | ID)", "Did you mean 'id'"),
        ("(1 | id) + (1 | I(0 * x))", "only one level"),
        ("(1 | id) + (1 | w)", "a level for every row"),
        ("(1 | id/visit)", "id:visit .* a level for every row"),
        ("(1 | id) + (1 | id)", "twice. Drop one"),
        ("(1 | id) + (1 | item) + (x | item)", r"twice.*\(0 \+ t \| id\)"),
        ("(1 | id/arm)", "make the same groups"),
        ("(1 | id) + (x + visit | item)", "random effects of item are collinear"),
    ],
)
def test_refused(terms, words):
    with pytest.raises(ValueError, match=words):
        design(DATA, f"y ~ {terms}")


def test_bars_and_re_formula_exclude_each_other():
    with pytest.raises(ValueError, match="re_formula cannot be given too"):
        design(DATA, "y ~ (1 | id)", "~x")
    with pytest.raises(ValueError, match="groups is required"):
        design(DATA, "y ~ I(flag | (x > 0))")
