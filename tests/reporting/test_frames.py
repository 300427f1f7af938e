"""A report's tables keep the caller's names as text."""

import pytest
from numpy.testing import assert_allclose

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
