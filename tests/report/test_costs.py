"""Time and memory in plots and tables."""

import json

import numpy as np
import pytest
from matplotlib.colors import rgb_to_hsv, to_rgb
from matplotlib.figure import Figure

from jaxsketch import plots, report
from jaxsketch.report._table import brief
from jaxsketch.sweeps import timing


def drawn(plot, *arguments, **options):
    ax = plot(*arguments, ax=Figure().subplots(), **options)
    return ax, {line.get_label(): line for line in ax.lines}


@pytest.fixture
def results(make):
    totals = np.array([900.0, 500, 700, 600, 650])[:, None] + [-1, 0, 1]
    policies, sizes = ["oful", "auto", "auto", "mine", "mine"], [0, 8, 32, 8, 32]
    found = make(totals, policies, sizes, block=[0, 6, 24, 8, 32])
    found.attrs["arguments"] = json.dumps({"configs": [{"policy": name} for name in policies]})
    found["seconds"] = "config", [1e-4, 1e-6, 4e-6, 2e-6, 8e-6]
    return found.assign(
        seconds_std=found["seconds"] / 10, backend=("config", ["native"] * 3 + ["jax"] * 2)
    )


def test_the_frontier_passes_through_what_no_cheaper_point_beats(results):
    ax, lines = drawn(plots.frontier, results)
    assert list(lines) == ["oful (kernel)", "auto (kernel)", "mine (JAX)", "best at each cost"]
    steps = lines["best at each cost"].get_xydata()[:-1]
    np.testing.assert_allclose(steps, [[1e-6, 500], [2e-6, 400], [4e-6, 300], [1e-4, 100]])
    np.testing.assert_allclose(ax.collections[1].get_segments()[0][:, 0], [0.9e-4, 1.1e-4])
    assert "auto" in drawn(plots.frontier, results, "state_bytes")[1]
    with pytest.raises(ValueError, match="cost must be"):
        plots.frontier(results, "time")


def test_a_line_of_the_frontier_joins_the_sizes_in_order_whatever_their_times(make):
    found = make([[600, 602], [500, 502], [700, 702]], ["soful"] * 3, [8, 2, 16])
    found["seconds"] = "config", [1e-6, 6e-6, 4e-6]
    line = drawn(plots.frontier, found)[1]["soful"]
    np.testing.assert_allclose(line.get_xdata(), [6e-6, 1e-6, 4e-6])


@pytest.mark.parametrize(("blocks", "count"), [(4, 4), (5, 1)])
def test_only_a_few_blocks_get_a_line_each(make, blocks, count):
    totals, block = 500 + np.arange(blocks)[:, None] + [0, 2], 1 + np.arange(blocks)
    found = make(totals, ["soful"] * blocks, [8] * blocks, block=block)
    assert sum(name.startswith("soful") for name in drawn(plots.frontier, found)[1]) == count


def test_the_axis_of_sizes_has_ticks_for_the_dots_too(make):
    found = make([[500, 502], [700, 702]], ["adaptive_soful"] * 2, [0, 0])
    found["final_size"] = ("config", "seed"), [[2, 2], [32, 32]]
    ax, _ = drawn(plots.reward_against_size, found)
    assert (ax.get_xticks().tolist(), ax.get_xscale()) == ([2, 32], "log")


def test_time_is_drawn_against_an_axis_with_its_error(results):
    ax, lines = drawn(plots.against, results, "sketch_size", "seconds")
    np.testing.assert_allclose(lines["mine (JAX)"].get_xydata(), [[8, 2e-6], [32, 8e-6]])
    np.testing.assert_allclose(ax.collections[-1].get_segments()[1][:, 1], [7.2e-6, 8.8e-6])
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "Time a round")


def test_a_state_of_no_bytes_leaves_the_axis_its_units(results):
    results["state_bytes"][0] = 0
    ax, _ = drawn(plots.against, results, "sketch_size", "state_bytes")
    assert (ax.get_yscale(), ax.yaxis.get_major_formatter()(1e4)) == ("log", "10 kB")


def test_a_method_keeps_its_colour_and_marker_and_its_sizes_are_shades(results):
    curves = drawn(plots.curves, results)[1]
    large, small = curves["mine m=32"], curves["mine m=8"]
    for other in (
        drawn(plots.frontier, results, "state_bytes")[1]["mine"],
        drawn(plots.against, results.sel(config=[3, 4]), "sketch_size")[1]["mine"],
    ):
        assert (other.get_color(), other.get_marker()) == (large.get_color(), large.get_marker())
    (hue, strength, _), (same, paler, _) = (
        rgb_to_hsv(to_rgb(x.get_color())) for x in (large, small)
    )
    assert (same, paler < strength) == (pytest.approx(hue, abs=0.01), True)
    assert len({(line.get_marker(), line.get_linestyle()) for line in curves.values()}) == 5


def test_a_table_gives_times_and_says_when_they_are_not_alike(results):
    text = report.table(results, ["regret", "seconds"], caption=True)
    assert r"Policy & Regret & Time \\" in text
    assert r"2.00 \ensuremath{\pm} 0.20" in text
    caption = next(line for line in text.splitlines() if line.startswith(r"\caption"))
    assert "Bonferroni" in caption
    assert "JAX played mine" in caption
    assert "JAX played mine" in brief(results).note
    for alike in (results.drop_vars(["backend", "seconds_std"]), results.sel(config=[0, 1])):
        assert "JAX" not in report.table(alike, "seconds") + brief(alike).note


def test_timings_are_pooled_into_a_standard_deviation():
    pooled = timing.moments([1.0, 2.0], 100) + timing.moments([6.0], 50)
    assert timing.deviation(pooled) == pytest.approx(np.std([1, 2, 6], ddof=1))
    assert np.isnan(timing.deviation(timing.moments([1.0], 100)))
