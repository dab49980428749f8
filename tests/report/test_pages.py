"""The HTML pages of a series and of a screen."""

from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from dcp_jax import Changes, load_case, optimize
from dcp_jax.loads import Loads
from dcp_jax.report import ScreenReport, SeriesReport
from dcp_jax.report.page import gap_figure
from tests.cases.samples import named

MARKUP = '<script src="x">&amp;'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.names, self.texts = set(), []
        self.feed(html)
        assert not self.names & {"script", "link", "img", "a", "src", "href"}

    def handle_starttag(self, tag, attributes):
        self.names |= {tag, *dict(attributes)}
        assert not any("nan" in value for _, value in attributes)

    def handle_data(self, data):
        self.texts.append(data)

    def after(self, label):
        return self.texts[self.texts.index(label) + 1]

    def number(self, label):
        return float(self.after(label).split()[0].strip("$%").replace(",", ""))


@pytest.fixture(scope="module")
def study():
    """Wind to spare; a line at its rating, with load shed; and a load below the least output."""
    grid = load_case(named(gen_name=["Coal", MARKUP, "Gas"]), switch_on=[2])
    factors = np.array([[0.2], [2.5], [0.01]])
    pmin = np.array([grid.gen.pmin, grid.gen.pmin, [1.5, 0.5, 1]])
    loads = Loads(factors * grid.pd, factors * grid.qd, ("08:00", "08:30", "09:00"))
    loads = replace(loads, changes=Changes(pmin=pmin))
    result = optimize(grid, loads.pd, loads.qd, loads.changes, shed=1000, workers=0)
    assert result.status.tolist() == ["solved", "solved", "infeasible"]
    return replace(grid, name=MARKUP), loads, result


def page_of(grid, loads, result):
    report = SeriesReport(grid, loads)
    for k in range(len(loads)):
        report.add(result.take([k]))
    return Page(report.html())


def test_totals_are_over_the_solved_rows_and_their_length(study):
    grid, _, result = study
    page, solved = page_of(*study), result.take([0, 1])
    assert page.number("Total cost where solved") == round(solved.cost.sum() / 2)
    assert page.number("Proven gap") >= 100 * (1 - solved.bound.sum() / solved.cost.sum())
    assert page.number("Load shed where solved") == pytest.approx(50 * solved.shed.sum(), 0.01)
    unused = 50 * (grid.gen.pmax[1] - solved.pg[:, 1]).sum()
    assert page.number("Curtailed where solved") == pytest.approx(unused, 0.01) and unused > 1
    worst = solved.congestion_price.sum(axis=0).argmax()
    assert page.after("Peak loading") == grid.labels("branch")[worst]
    assert page.texts[-2:] == ["09:00", result.reason[2]]
    assert {f"Dispatch of {MARKUP}", f"generator 2 ({MARKUP})"} <= set(page.texts)


def test_rows_that_are_no_times_give_means(study):
    grid, loads, result = study
    page = page_of(grid, replace(loads, ids=("a", "b", MARKUP)), result)
    assert page.after("Mean cost where solved") == f"${result.cost[:2].mean():,.0f}/h"
    assert MARKUP in page.texts


def test_a_page_with_nothing_solved_claims_no_total(study):
    grid, loads, result = study
    page = page_of(grid, loads.subset([2, 2]), result.take([2, 2]))
    assert "Proved infeasible: 2 rows" in page.texts and "Proven gap" not in page.texts


def test_a_gap_is_never_rounded_down():
    assert [gap_figure(x) for x in (1.231, 1e-9, 0)] == ["1.24", "0.0001", "0"]


def test_a_screen_lists_each_outage_at_its_worst_load():
    columns = {
        "id": ["day"] * 3 + ["night"] * 3,
        "outage": ["branch"] * 6,
        "number": [1, 2, 3] * 2,
        "name": ["", MARKUP, ""] * 2,
        "status": ["solved", "solved", "infeasible", "solved", "infeasible", "unknown"],
        "shed_mw": [0, 0, 4, 0, 9, np.nan],
        "rise_percent": [-9] * 6,
        "cost_rise_percent": [1, 2, np.nan, 3, np.nan, np.nan],
    }
    report = ScreenReport("grid")
    report.add(columns)
    page = Page(report.html())
    assert page.after("Largest rise") == "3.00%" and "in the cost" in page.texts
    listed = [text for text in page.texts if text.startswith("branch")]
    assert listed == [f"branch 2 ({MARKUP})", "branch 3", "branch 1"]
    assert [page.number(x) for x in ("Proved infeasible", "Solved", "Not settled")] == [2, 1, 1]
    assert "Proved infeasible at 1 of 2 loads, worst at night" in page.texts
