"""The text of a summary, against statsmodels' own."""

import pandas as pd
import pytest
from statsmodels.iolib import summary2

from cfst_mixed.reporting.text_layout import as_text
from tests.trials.data import MMRM, fit, trial


@pytest.mark.slow
@pytest.mark.parametrize("title", [None, "Odd", "Even", "Long " * 40])
def test_the_layout_is_that_of_statsmodels(title):
    summary = fit(trial(), reml=True, **MMRM).summary(title=title)
    assert as_text(summary) == summary2.Summary.as_text(summary)
    more = pd.DataFrame({"a": [1.5, -20.0], "count": [3, 400], "word": [" x", None]})
    summary.add_df(more, align="c")
    summary.add_df(more, index=False, header=False, align="l")
    summary.add_df(more.iloc[:, :1], index=False)
    summary.add_text("A note. " * 30)
    assert as_text(summary) == summary2.Summary.as_text(summary)
