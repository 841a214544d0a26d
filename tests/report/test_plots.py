import io

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from jaxsketch import plots, stats


@pytest.fixture
def ax():
    return Figure().subplots()


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def test_curves_show_means_and_bands(keeping, ax):
    results = keeping([0.5])
    assert plots.curves(results, ax=ax) is ax
    mean = results["regret"].sel(config=1).mean("seed")
    np.testing.assert_allclose(lines(ax)["soful m=4"].get_xydata().T, [results["round"], mean])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(float(stats.mean_interval(results, "regret")["high"].max()))


def test_a_hundred_curves_name_few_in_distinct_styles(make, ax):
    totals = np.arange(100.0)[:, None] + [0, 1]
    plots.curves(make(totals, ["oful"] + ["soful"] * 99, range(100)), ax=ax, highlight=[5])
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert {"oful", "soful m=5", "soful m=99"} < set(names[:-1])
    assert names[10:] == ["90 more"]
    named = (lines(ax)[name] for name in names)
    assert len({(x.get_color(), x.get_linestyle(), x.get_fillstyle()) for x in named}) == 11


def test_a_long_curve_is_thinned_but_ends_at_the_horizon(keeping, ax):
    plots.curves(keeping([], seeds=2, rounds=1000), "reward", ax=ax)
    rounds = lines(ax)["oful"].get_xdata()
    assert (len(rounds), rounds[0], rounds[-1]) == (400, 1, 1000)


def test_size_plot_joins_the_best_at_each_size(make, ax):
    results = make([[9], [3], [5], [7], [6]], ["oful"] + ["soful"] * 4, [0, 4, 4, 8, 8])
    plots.reward_against_size(results, ax=ax, mark=3)
    assert lines(ax)["soful"].get_xydata().tolist() == [[4, 5], [8, 7]]
    assert list(lines(ax)["oful"].get_ydata()) == [9, 9]
    assert ax.lines[-1].get_xydata().tolist() == [[8, 7]]


def test_the_exact_form_of_a_sketched_policy_is_shown_as_a_level(make, ax):
    results = make([[9], [3], [5]], ["auto"] * 3, [0, 4, 8], exact=[True, False, False])
    plots.reward_against_size(results, ax=ax)
    assert [list(line.get_ydata()) for line in ax.lines] == [[3, 5], [9, 9], [100, 100]]


def test_a_sketch_that_sizes_itself_stands_at_the_size_reached(make, ax):
    results = make([[9, 9], [7, 7]], ["oful", "adaptive"], [0, 0])
    results["final_size"] = ("config", "seed"), [[np.nan, np.nan], [16, 32]]
    plots.reward_against_size(results, ax=ax)
    assert lines(ax)["adaptive"].get_xydata().tolist() == [[24, 7]]


@pytest.mark.parametrize(
    ("plot", "cost"),
    [(plots.reward_against_time, "seconds"), (plots.reward_against_memory, "state_bytes")],
)
def test_cost_plots_keep_blocks_apart(make, ax, plot, cost):
    results = make([[1], [2], [3], [4]], ["soful"] * 4, [4, 8, 4, 8], block=[1, 1, 4, 8])
    plot(results, ax=ax)
    drawn = lines(ax)["soful block=size"].get_xydata().T
    np.testing.assert_allclose(drawn, [results[cost][2:], [3, 4]])


def test_spectrum_is_scaled_to_compare_with_shrinkage(keeping, ax):
    results = keeping([1, 1], seeds=2)
    with pytest.raises(ValueError, match="no spectrum"):
        plots.spectrum(results, ax=ax)
    results["spectrum"] = "component", [0.5, 0.1, 1e-18, -1e-18]
    results["final_shrinkage"] = ("config", "seed"), [[0, 0], [30, 50], [0, 0]]
    plots.spectrum(results, ax=ax)
    assert lines(ax)["eigenvalues × horizon"].get_ydata().tolist() == [500, 100]
    assert lines(ax)["soful shrinkage"].get_xydata().tolist() == [[4, 40]]


@pytest.mark.parametrize("plot", [plots.curves, plots.reward_against_size])
def test_names_stay_text(make, ax, plot):
    names = ["$x^$", r"\$a$ $b", "_mine", "$5 or $6"]
    plot(make(np.ones((4, 2)), names, [0] * 4), ax=ax)
    svg = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg, format="svg")
    for name in names:
        assert f"{name}</text>" in svg.getvalue()


def test_colours_are_distinct_and_the_papers_are_fixed():
    assert plots.colours(["soful"])["soful"] == plots.colours(["a", "oful", "soful"])["soful"]
    assert len(set(plots.colours([*"abcdefgh", "oful", "soful"]).values())) == 10


def test_axes_are_made_when_none_are_given(keeping):
    import matplotlib.pyplot as plt

    figure = plots.curves(keeping([1.0])).figure
    assert plt.fignum_exists(figure.number)
    plt.close(figure)
