import dataclasses
import math

import numpy as np
import pytest

import riskdp_gym as rg
from planners.report.figures import plot_verdict
from riskdp_gym.evaluation.validation.verdict import LimitCheck
from tests.support import make

SAMPLED = rg.Validation(1, (0, 2), 9, (8, 11), "inconclusive", 10, 0.95, 100, None, None, 0, 0)


def drawn(**changes):
    ax = plot_verdict(dataclasses.replace(SAMPLED, **changes))
    ax.figure.draw_without_rendering()
    return ax


def marks(ax, row):
    lines = [own for own in ax.lines if list(own.get_ydata()) == [row]]
    return [(own.get_marker(), float(own.get_xdata()[0])) for own in lines]


def ground(ax, x):
    """0 within the bound, 1 within the margin, 2 beyond."""
    spans = [own.get_window_extent().transformed(ax.transData.inverted()) for own in ax.patches]
    (zone,) = (k for k, own in enumerate(spans) if own.xmin < x < own.xmax)
    return zone


def words(ax):
    return [own.get_text() for own in ax.texts]


def test_the_intervals_stand_against_the_budget_and_the_margin():
    ax = drawn(margin=0.5, approximate_risk_interval=(8.5, 9.5))
    assert marks(ax, 0) == [("|", 8), ("|", 11), ("o", 9)]
    assert marks(ax, 1) == [("|", 8.5), ("|", 9.5)]
    assert [ground(ax, x) for x in (9.9, 10.1, 10.4, 10.6)] == [0, 1, 1, 2]
    assert words(ax) == ["budget 10, margin 0.5", "8 to 11", "8.5 to 9.5"]
    assert ax.get_title().startswith("Inconclusive")


def test_the_exact_risk_decides_the_title(paper, paper_plan):
    env = make(paper, 1.2, grid=paper_plan.grid)
    risk = rg.evaluate(env, paper_plan).risk
    for budget, word in ((1.2, "Satisfied"), (1.1, "Violated")):
        ax = plot_verdict(rg.validate(env, paper_plan, 100, 0, 0.95, budget))
        assert ax.get_title().startswith(word)
        assert marks(ax, 1) == [("D", risk)]


@pytest.mark.parametrize("high", [1e9, math.inf])
def test_a_vast_interval_ends_in_an_arrowhead(high):
    ax = drawn(risk_interval=(8, high))
    assert [marker for marker, _ in marks(ax, 0)] == ["|", ">", "o"]
    assert 10 < marks(ax, 0)[1][1] < ax.get_xlim()[1] < 20


def test_an_interval_of_no_width_is_one_number():
    ax = drawn(risk=10, risk_interval=(10 - 1e-12, 10 + 1e-12))
    assert words(ax)[1] == "10"
    assert np.ptp(ax.get_xlim()) > 0.01


def test_each_limit_has_a_panel_and_its_own_direction():
    checks = (
        LimitCheck("cvar(risk_cost, 0.05) <= 6", 5, (4, 5.5), "satisfied"),
        LimitCheck("chance(home) >= 95%", 0.9, (0.88, 0.92), "violated"),
    )
    ax = drawn(limits=checks, verdict="violated", breached=True)
    first, second = ax.child_axes
    assert ax.get_title() == "Violated: the policy breaks a limit"
    assert (ground(first, 5), ground(second, 0.9), ground(second, 0.955)) == (0, 2, 0)
    assert words(second) == ["limit: at least 95%", "88% to 92%"]
    assert second.get_xlabel() == "chance(home) >= 95% is violated"


def test_a_range_is_not_drawn_as_an_exact_value():
    checks = (
        LimitCheck("cvar(risk_cost, 0.05) <= 6", 5, (4, 5.5), "satisfied", 7, None, (3, 7)),
        LimitCheck("mean(cost) <= 2", 2, (1, 3), "inconclusive", 2, True, (2, 2)),
    )
    ax = drawn(limits=checks)
    assert ax.get_title() == "Satisfied: the policy keeps every limit"
    names = [panel.get_yticklabels()[1].get_text() for panel in ax.child_axes]
    assert names == ["certain range", "exact"] and words(ax.child_axes[0])[-1] == "3 to 7"
