"""The page of checks, and what every picture has in common."""

import io
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import cfst_mixed as cm
from cfst_mixed import plots
from tests.cases import ERRORS, Case
from tests.plots.drawn import drawn, words
from tests.trials.data import MMRM, fit, trial

SINGLE = [name for name in plots.__all__ if name != "plot_diagnostics"]


def draw_all(res):
    """Draw each picture on its own axes of a figure that pyplot does not know."""
    fig = Figure()
    for ax, name in zip(fig.subplots(len(SINGLE)), SINGLE, strict=True):
        keywords = {"nrep": 3} if name == "plot_acf" else {}
        assert getattr(res, name)(ax=ax, **keywords) is fig
    return fig


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        *({"family": family} for family in ("skew-t", "skew-normal", "t", "normal")),
        *(ERRORS[name] for name in ("AR2", "DEC", "Exchangeable", "all")),
        {"nu": 1.3},
    ],
    ids=str,
)
def test_every_kind_of_model_is_drawn_with_labels(keywords):
    fig = draw_all(Case(q=1, **keywords).at())
    assert not plt.get_fignums()
    for ax in fig.axes:
        assert ax.get_xlabel()
        assert ax.get_ylabel()
        assert all(np.isfinite(line.get_xydata()).all() for line in ax.lines)


@pytest.mark.slow
def test_arrays_and_a_loaded_result_give_the_same_pictures():
    case = Case(q=1, corr="CAR1")
    columns = ("y", list(case.fixed), "id", "t")
    y, X, group, time = (case.data[names].to_numpy() for names in columns)
    arrays = cm.CFSTMixedLM(y, X, group, cov_struct=cm.CAR1(), time=time)

    def lines(res):
        return np.vstack(
            [a.get_xydata() for ax in draw_all(res).axes for a in ax.lines]
        )

    expected = lines(case.at())
    for res in (
        arrays.fit(case.pack(), maxiter=0),
        pickle.loads(pickle.dumps(case.at())),
    ):
        np.testing.assert_allclose(lines(res), expected, atol=1e-9)


def test_without_the_data_the_pictures_of_groups_remain():
    res = Case().at()
    res.remove_data()
    for name in ("random_effects", "mahalanobis", "healy", "weights"):
        assert len(drawn(getattr(res, f"plot_{name}")(), "data")[0]) == 8
    plt.close("all")
    for name in ("trajectories", "residuals", "acf", "diagnostics"):
        with pytest.raises(ValueError, match="remove_data"):
            getattr(res, f"plot_{name}")()
    assert not plt.get_fignums()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keywords", "first"),
    [({"q": 3}, "Random effects"), ({"q": 0, "components": True}, "Trajectories")],
)
def test_the_page_has_six_panels(keywords, first):
    given = Figure() if keywords["q"] == 0 else None
    fig = Case(**keywords).at().plot_diagnostics(given)
    fig.savefig(io.BytesIO(), format="png", dpi=30)
    assert given in (None, fig)
    assert len(fig.axes) == 6
    assert fig.axes[0].get_title("left") == first


def test_a_subfigure_gives_back_the_whole_figure():
    fig = Figure()
    assert Case().at().plot_healy(fig.subfigures(1, 2)[0].add_subplot()) is fig


@pytest.mark.slow
def test_names_stay_text():
    name = r"_$a_b & \c%$"  # TeX that cannot be parsed
    data = cm.datasets.study1(20, rng=0)
    data.loc[0, "y"] += 50
    y, Z = data["y"].rename(f"y{name}"), data[["x"]].set_axis([f"x{name}"], axis=1)
    groups = [f"{i}{name}" for i in data["id"]]
    res = cm.CFSTMixedLM(y, Z, groups, Z, family="normal").fit()
    by = (data["id"] % 2).rename(name)
    figures = [draw_all(res), res.plot_trajectories(by=by)]
    figures.append(res.plot_trajectories(by=by, ax=Figure().add_subplot()))
    for fig in figures:
        fig.savefig(io.BytesIO(), format="svg")
    text = "\n".join(map(words, figures))
    for expected in (f"y{name}", f"x{name}", f"1{name}", f"Fitted, {name} = 1"):
        assert expected in text


def test_the_page_of_a_gaussian_mmrm_has_only_what_the_model_has():
    fig = fit(trial(12), **MMRM).plot_diagnostics(Figure())
    titles = [ax.get_title("left") for ax in fig.axes]
    assert (titles[0], titles[-1]) == ("Trajectories", "Q-Q plot")
