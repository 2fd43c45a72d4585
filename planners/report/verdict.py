"""The verdict as a picture."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from planners.report.style import COLOURS, GREY, as_text, panels, prepared
from riskdp_gym import Validation
from riskdp_gym.limits.text import Limit, parse_limit

_WITHIN, _MARGIN, _BEYOND = "#e3f3ec", "#fcefcf", "#f9e0d6"
_NARROWEST = 1e-3  # of the axis, relative to its numbers: closer in, rounding would look like a gap
_FARTHEST = 10  # an interval is cut off at this many times the size of the bound and the estimate


class _Row(NamedTuple):
    name: str
    colour: str
    point: float | None = None
    ends: tuple[float, ...] = ()

    @property
    def numbers(self) -> tuple[float, ...]:
        return self.ends if self.point is None or self.ends else (self.point,)


def plot_verdict(validation: Validation, ax: Axes | None = None) -> Axes:
    """The risk and its intervals against the budget, or the same for each limit.

    The title gives the verdict. The ground is green within the budget, amber within the margin and
    red beyond it. An interval that is too wide to draw ends in an arrowhead.

    Args:
        validation: from `rg.validate`.
        ax: the Matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes. With several limits, each has a panel in its `child_axes`.
    """
    checks, name = validation.limits, f"{100 * validation.confidence:g}% interval"
    ax = prepared(ax, _title(validation), "", "", 0.8 + 1.6 * max(len(checks), 1))
    if not checks:
        rows = [_Row(name, COLOURS[0], validation.risk, validation.risk_interval)]
        if rough := validation.approximate_risk_interval:
            rows.append(_Row("approximate\n(no guarantee)", GREY, None, rough))
        if validation.exact:
            rows.append(_Row("exact", "black", validation.exact.risk))
        budget = Limit("", "nested risk", "mean", "risk_cost", 1, validation.budget)
        _draw(ax, rows, budget, "budget", validation.margin)
        return ax
    for panel, check in zip(panels(ax, [""] * len(checks), 1, 0.85), checks, strict=True):
        rows = [_Row(name, COLOURS[0], check.estimate, check.interval)]
        limit = parse_limit(check.limit)
        if check.exact_range and len(set(map(limit.spelled, check.exact_range))) > 1:
            rows.append(_Row("certain range", "black", None, check.exact_range))
        elif check.exact is not None:
            rows.append(_Row("exact", "black", check.exact))
        noun = "limit: at most" if limit.sign > 0 else "limit: at least"
        _draw(panel, rows, limit, noun, validation.margin)
        if len(checks) > 1:
            word = {True: "holds", False: "is broken", None: f"is {check.verdict}"}[check.holds]
            panel.set_xlabel(f"{as_text(check.limit, 60)} {word}", parse_math=False)
    return ax


def _title(validation: Validation) -> str:
    several = len(validation.limits) > 1
    what = "every limit" if several else "the limit" if validation.limits else "the budget"
    some = "a limit" if several else what
    if validation.exact_within_budget:
        return f"Satisfied: by exact calculation, the policy keeps {what}"
    if validation.breached:
        how = "by exact calculation, " * (validation.exact_within_budget is False)
        return f"Violated: {how}the policy breaks {some}"
    if validation.exact_within_budget is not None:
        return f"Within the margin: the policy breaks {some} by less than {validation.margin:.3g}"
    # The samples decide only the limits that the exact values leave open.
    left_open = [check.verdict for check in validation.limits if check.holds is None]
    if set(left_open or [validation.verdict]) == {"satisfied"}:
        margin = " to within the margin" * (validation.margin > 0)
        return f"Satisfied: the policy keeps {what}{margin}"
    if validation.unknown_outcomes:
        return "Inconclusive: the policy meets outcomes that the model lacks"
    if (validation.unlisted_chance or 0) > 1 - validation.confidence:
        return "Inconclusive: too few data to show that the model lists every outcome"
    return f"Inconclusive: the data do not show whether {what} is kept"


def _draw(ax: Axes, rows: list[_Row], limit: Limit, noun: str, margin: float) -> None:
    bound, tolerated = limit.bound, limit.bound + limit.sign * margin
    low, high = _extent(rows, bound, tolerated)
    zones = np.clip([-limit.sign * np.inf, bound, tolerated, limit.sign * np.inf], low, high)
    for start, end, colour in zip(zones, zones[1:], (_WITHIN, _MARGIN, _BEYOND), strict=False):
        ax.axvspan(start, end, color=colour, linewidth=0)
    words = f"{noun} {limit.spelled(bound)}" if np.isfinite(bound) else f"no {noun}"
    words += f", margin {limit.spelled(margin, 3)}" * (margin > 0)
    if np.isfinite(bound):
        ax.axvline(bound, color="black", linewidth=1.2)
    above: dict[str, Any] = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
    ax.annotate(words, (zones[1], 1), (0, 3), ha="center", va="bottom", **above)
    if ax.get_title():
        ax.set_title(ax.get_title(), pad=22)

    inset = 0.015 * (high - low)  # leaves room for an arrowhead
    beside: dict[str, Any] = above | {"xycoords": ax.get_yaxis_transform(), "va": "center"}
    digits = _digits([bound, *(own for row in rows for own in row.numbers)])
    for y, row in enumerate(rows):
        if row.ends:
            ends = np.clip(row.ends, low + inset, high - inset)
            ax.plot(ends, [y, y], color=row.colour, linewidth=3, solid_capstyle="butt")
            for end, true in zip(ends, row.ends, strict=True):
                marker = "|" if end == true else "<" if true < end else ">"
                ax.plot(
                    end, y, marker, color=row.colour, markersize=14 if end == true else 9, mew=2
                )
        if row.point is not None and np.isfinite(row.point):
            ax.plot(row.point, y, "o" if row.ends else "D", color=row.colour, markersize=7)
        numbers = dict.fromkeys(limit.spelled(own, digits) for own in row.numbers)
        ax.annotate(" to ".join(numbers).replace("inf", "\u221e"), (1, y), (8, 0), **beside)
    ax.set(xlim=(low, high), ylim=(len(rows) - 0.4, -0.6))
    ax.set_xlabel(as_text(limit.statistic, 60), parse_math=False)
    ax.set_yticks(range(len(rows)), [row.name for row in rows])
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: limit.spelled(value)))


def _extent(rows: list[_Row], bound: float, tolerated: float) -> tuple[float, float]:
    points = np.array([bound, tolerated, *(row.point for row in rows)], float)
    points = points[np.isfinite(points)] if np.isfinite(points).any() else np.zeros(1)
    size = float(np.abs(points).max()) or 1.0
    ends = np.array([end for row in rows for end in row.ends])
    is_near = np.abs(ends) <= _FARTHEST * size
    shown = np.append(points, ends[is_near])
    span = max(float(np.ptp(shown)), size * (_NARROWEST if is_near.all() else 0.5))
    middle = (shown.min() + shown.max()) / 2
    return float(middle - 0.7 * span), float(middle + 0.7 * span)


def _digits(values: list[float]) -> int:
    """Enough to tell them apart, within reason."""
    counts = [len({f"{own:.{digits}g}" for own in values}) for digits in (4, 5, 6)]
    return 4 + counts.index(max(counts))
