import numpy as np

from dcp_jax.evaluation import Evaluation, plots
from dcp_jax.evaluation.references import Truth
from dcp_jax.loads import Loads


def evaluation(grid, gaps=None, timed=(), history=()):
    truth = Truth(True, np.array([100.0]), np.array([False]))
    bounds = {name: truth.cost - gap for name, gap in (gaps or {}).items()}
    loads = Loads(grid.pd[None], grid.qd[None], ("1",))
    seconds = {name: 10.0**k for k, name in enumerate(timed)}
    return Evaluation(grid, loads, truth, bounds, seconds, {}, list(history), truth.infeasible)


def test_only_a_capped_training_mean_is_drawn_beside_the_capped_validation_mean(small_grid):
    rows = [{"step": k, "train_bound": 9.0 + k, "validation_bound": 8.0 + k} for k in range(4)]
    for row in rows[2:]:  # as in an older run that was resumed
        row["train_capped"] = True
    for history, steps in ((rows, [[2, 3], [0, 1, 2, 3]]), (rows[:2], [[0, 1]])):
        lines = plots._training_curve(evaluation(small_grid, history=history)).axes[0].lines
        assert [list(line.get_xdata()) for line in lines] == steps


def test_every_baseline_is_in_view_and_no_label_lies_among_the_lines(small_grid):
    gaps = {"proxy": 1.0, "refine_10": 0.9, "cuts": 0.01, "soc": 50.0, "sdp": 0.0}
    figure = plots._gap_against_time(evaluation(small_grid, gaps, ["proxy", "refine_10"]))
    legend = [text.get_text() for text in figure.legends[0].texts]
    assert legend[2:] == ["cuts: 0.01%", "soc: 50%", "sdp: 1e-05%"]
    low, high = figure.axes[1].get_ylim()
    assert low < 1e-5 and high > 50 and not any(axes.texts for axes in figure.axes)
