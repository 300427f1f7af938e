"""A report's tables keep the caller's names as text."""

import csv
import io
import re

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cfst_mixed as cm
from cfst_mixed.tables import TextSafeFrame

from ..trial import fit, trial

NAMES = {"a": "[5%_<b>", "b": "$x$ & y", "c": "c\\d{~"}


@pytest.fixture(scope="module")
def res():
    data = trial().assign(my_arm=lambda d: d.arm.map(NAMES))
    return fit(data, "y ~ my_arm * side + I(w ** 2)")


def test_latex(res):
    means = res.marginal_means("my_arm")
    text = means.summary_frame().round(2).to_latex()
    assert r"{}[5\%\_\textless{}b\textgreater{} & " in text
    assert r"\$x\$ \& y & " in text
    assert r"c\textbackslash{}d\{\textasciitilde{} & " in text
    assert r"my\_arm" in text
    by = res.marginal_means("my_arm", "side").contrast(adjust="holm")
    for table in (by, by.reset_index(), res.anova(), res.variance_table):
        assert "_" not in table.to_latex().replace(r"\_", "")
    assert "$x$ & y" in means.summary_frame().to_latex(escape=False)


def test_latex_options_take_the_plain_names(res):
    text = res.anova().to_latex(
        columns=["df_num"], formatters={"df_num": "<{}>".format}
    )
    assert r"my\_arm:side & <2> \\" in text


def test_html_and_text(res):
    means = res.marginal_means("my_arm", at={"side": "left"})
    for text in (means._repr_html_(), means.contrast().to_html()):
        assert "<b>" not in text
        assert "[5%_&lt;b&gt;" in text
    assert "At side = left" in means._repr_html_()
    assert "At side = left" in repr(means)


def test_a_terminal_shows_every_column_and_what_was_rounded(res):
    table = res.marginal_means("my_arm", "side").contrast(adjust="none")
    header, _, first = repr(table).splitlines()[:3]
    assert header.split() == list(table)
    assert_allclose(list(map(float, first.split()[-7:])), table.iloc[0], atol=0.006)
    assert f" {table.df.iloc[0]:.1f} & " in table.round(1).to_latex()


FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\tx", "\n=1", " =1", "-1 - 1"]


def cells(text):
    return [cell for row in csv.reader(io.StringIO(text, newline="")) for cell in row]


@pytest.mark.slow
@pytest.mark.parametrize("text", FORMULAS)
def test_a_formula_is_text_wherever_it_stands_in_a_csv_file(text):
    index = pd.MultiIndex.from_tuples([(text, -1), ("a", -2)], names=[text, "b"])
    table = TextSafeFrame(
        {text: [text, "-1.5"], "c": pd.Categorical([text, None])}, index
    )
    assert cells(table.to_csv()).count("'" + text) == 5
    assert {"-1", "-1.5", ""} <= set(cells(table.to_csv()))
    assert cells(table.to_csv(columns=[text], index=False)) == ["'" + text] * 2 + [
        "-1.5"
    ]
    for derived in (table.T, table.reset_index(drop=True), table.round(1), table[:1]):
        assert text not in cells(derived.to_csv())
    assert table.to_csv(escape=False) == pd.DataFrame(table).to_csv()
    assert table.index[0][0] == table.columns[0] == table.iloc[0, 0] == text


def test_a_carriage_return_starts_no_row():
    assert cells(TextSafeFrame({"a": ["b\r=1"]}).to_csv(index=False)) == ["a", "b\n=1"]


def test_a_table_with_no_formula_is_written_as_pandas_writes_it():
    table = trial(2).assign(day=pd.Timestamp("2020-01-02"), arm=lambda d: d.arm[1:])
    table = table.set_index(["day", "x"])
    options = {
        "float_format": "%.2f",
        "date_format": "%d.%m.",
        "na_rep": "-",
        "sep": ";",
    }
    assert TextSafeFrame(table).to_csv(**options) == table.to_csv(**options)
    assert repr(TextSafeFrame(table)) == repr(table)


def test_the_clipboard_and_workbooks(monkeypatch):
    table, written = TextSafeFrame({"=a": ["{=1}", "-1 - 1"]}), []
    monkeypatch.setattr("pandas.io.clipboard.clipboard_set", written.append)
    monkeypatch.setattr(pd.DataFrame, "to_excel", lambda own, _: written.append(own))
    table.to_clipboard()
    table.to_excel("table.xlsx")
    assert written[0].splitlines() == ["\t'=a", "0\t{=1}", "1\t'-1 - 1"]
    assert written[1].to_dict("list") == {"'=a": ["'{=1}", "-1 - 1"]}


def test_the_notes_go_with_the_table(tmp_path):
    table = TextSafeFrame.of({"a": [1]}, None, ["5% of <ν>"])
    note = r"5\% of \textless{}\ensuremath{\nu}\textgreater{}"
    for options in ({}, {"caption": "c"}, {"longtable": True}, {"escape": False}):
        assert note in table.round(1).to_latex(**options)
    assert table.to_latex(caption="c").endswith("\\par}\n\\end{table}\n")
    assert "5% of &lt;ν&gt;" in table.to_html()
    for write in (table.to_latex, table.to_html):
        assert write(path := tmp_path / "table") is None
        assert path.read_text("utf-8") == write()
        write(buffer := io.StringIO())
        assert buffer.getvalue() == write()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_table_of_a_fit_keeps_its_labels_as_text():
    mark = "=<i>_%"
    data = trial(12).assign(centre=lambda d: d.id % 4)
    for name in ("id", "arm", "centre"):
        data[name] = mark + data[name].astype(str)
    data.index = mark + data.index.astype(str)
    res = cm.mixedlm("y ~ arm + (1 | id) + (1 | centre)", data, family="normal").fit()
    means, draws = res.marginal_means("arm"), res.bootstrap(2, rng=0, progress=False)
    levels = fit(data, "y ~ arm", var_groups="arm", family="t", nu=5)
    for table in (
        means.summary_frame(),
        means.contrast(),
        *res.summary(yname=mark).tables[:2],
        levels.summary().tables[2],
        levels.variance_table,
        cm.compare({mark: res}),
        res.mahalanobis(),
        res.outliers(0.9),
        res.random_effects_frame,
        res.outer_effects["centre"],
        res.get_prediction(data[:2]).summary_frame(),
        res.t_test_pairwise("arm").result_frame,
        res.simulate(2, rng=0),
        levels.compare_gaussian(),
        levels.marginal_quantiles("arm").summary_frame(),
        levels.marginal_probabilities("arm", below=1).contrast(),
        cm.model_table(levels),
        draws.draws,
        draws.conf_int(),
        draws.summary_frame(),
    ):
        assert mark in table.to_string()
        assert not any(cell.startswith("=") for cell in cells(table.to_csv()))
        assert not re.search(r"(?<!\\)[%_]|<", table.to_latex())
        assert "<i>" not in table.to_html() + table._repr_html_()
