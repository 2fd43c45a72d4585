"""The policy map: the control over two things that it depends on."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from planners.report.arrows import draw_arrows
from planners.report.cells import Cells, fade_key, summarise
from planners.report.occupancy import Occupancy, require_axes
from planners.report.scales import Scale
from planners.report.style import as_text, control_colours, legend_beside, panels, prepared
from riskdp_gym import InputError
from riskdp_gym.evaluation.exact.graph import Graph, unroll
from riskdp_gym.support.checks import Array

__all__ = ["draw_map", "plot_policy_map", "require_axes"]

_MOST_PANELS, _MOST_LISTED = 6, 12
_WORTH_PANELS = 0.75  # they are harder to read, so must leave at most this share unexplained
_NEGLIGIBLE = 0.02  # unexplained
_HATCH, _MOST_RULED = "////", 24


def plot_policy_map(
    env: Any, policy: Any, x: str | None = None, y: str | None = None, ax: Axes | None = None
) -> Axes:
    """The policy's usual control over two axes, faded where it seldom goes.

    A cell is striped, in the colour of its next commonest control, if the usual one has under 90%
    of its visits. The legend then names what else the choice depends on. A blank cell is never
    visited. The visits are exact, and with no horizon they are discounted. An axis with many values
    is cut into bins, and may leave out the 0.1% of visits at each end; one of names shows the 30
    commonest.

    A problem without variables gets a panel for each of the six most visited states that have a
    choice, unless there are more and the stage and state alone explain the control. If no axis is
    named, a grid world gets arrows on its map, and a third variable with few values gets panels
    where that explains much more.

    Args:
        env, policy: as for `evaluate`.
        x, y: "stage", "state", "budget", a name in `problem.variables`, or a memory column of a
            policy within limits, for which "memory", "headroom" or "visited" will do. By default,
            those that best explain the control.
        ax: the Matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes. Any panels are its `child_axes`.

    Raises:
        InputError: an axis is unknown or given twice, or `evaluate` would refuse `env` or `policy`.
    """
    return draw_map(unroll(env, policy), x, y, ax)


def draw_map(
    graph: Graph, x: str | None = None, y: str | None = None, ax: Axes | None = None
) -> Axes:
    occupancy = Occupancy(graph)
    if not len(occupancy.weight):
        return prepared(ax, "The episode is over before the policy acts", "", "")
    x, y = (None if own is None else occupancy.resolve(own) for own in (x, y))
    if x is not None and x == y:
        raise InputError(f"a policy map has two different axes, not {x} twice")
    if graph.problem.layout and x is y is None:
        return draw_arrows(occupancy, ax)
    axes, split = _choose(occupancy, x, y)
    blank = Scale("", np.zeros(len(occupancy.weight), int), words=("",))
    across, up = (occupancy.scale(own) if own else blank for own in axes)
    panel, headings, title = _split(occupancy, split)
    shown = (across.cell >= 0) & (up.cell >= 0) & (panel >= 0)
    cell = (panel * up.size + up.cell) * across.size + across.cell
    cells = summarise(cell[shown], occupancy.control[shown], occupancy.weight[shown])
    used = np.union1d(cells.usual, cells.rival[cells.rival >= 0])
    colours = control_colours(graph.problem, np.unique(occupancy.control))

    columns = len(headings) if len(headings) <= 3 else -(-len(headings) // 2)
    rows = -(-len(headings) // columns)
    ax = prepared(ax, title, "", "", 4.2 if rows == 1 else 5.6)
    for number, own in enumerate(panels(ax, headings, columns)):
        _paint(own, cells, number, across, up, colours)
        across.mark(own.xaxis, 12 // columns)
        up.mark(own.yaxis, 8 // rows + 1)
        if not up.name:
            own.set_yticks([])
        if number % columns:
            own.set(ylabel="", yticklabels=[])
        if number + columns < len(headings):
            own.set(xlabel="", xticklabels=[])

    listed = [u for u in colours if u in used]
    listed = listed[:: -(-len(listed) // _MOST_LISTED) or 1]
    key = [(Patch(facecolor=colours[u]), graph.problem.control_labels[u]) for u in listed]
    notes = fade_key(cells)
    if len(cells.number) < len(headings) * up.size * across.size:
        notes.append((Patch(facecolor="white", edgecolor="#bbbbbb"), "never there"))
    if (cells.rival >= 0).any():
        cause = occupancy.left_out([own for own in (*axes, split) if own])
        stripes = Patch(facecolor="white", edgecolor="#444444", hatch=_HATCH)
        notes.insert(0, (stripes, f"mixed; depends on {cause}"))
    gap = [(Patch(visible=False), "")] * bool(notes)
    legend_beside(ax, key + gap + notes, "control")
    return ax


def _choose(occupancy: Occupancy, x: str | None, y: str | None) -> tuple[list[str], str]:
    """The two axes, and what the panels stand for. Any but the first may be empty."""
    given = [own for own in (x, y) if own]
    # Beside a memory, the budget is that of the limit's charges, which no user has seen.
    hidden = [*given, "state", *["budget"] * bool(occupancy.memories)]
    free = [own for own in occupancy.names if own not in hidden and occupancy.scale(own).size > 1]
    by_state = not occupancy.variables and "state" not in given and len(given + free) > 1
    if by_state and not given and _is_one_map_enough(occupancy):
        return ["stage", "state"], ""
    split = "state" * by_state
    found = occupancy.best(free, 2 - len(given), given + [split] * by_state)
    if len(given + found) < 2 and "state" not in given and not (occupancy.variables and found):
        found.append("state")
    if occupancy.variables and not given and len(free) > 2:
        found, split = _with_panels(occupancy, found, free)
    # Time runs across, and names are easier to read down the side.
    found.sort(key=lambda own: (own != "stage", not occupancy.scale(own).numbers))
    rest = iter(found)
    return [own or next(rest, "") for own in (x, y)], split


def _is_one_map_enough(occupancy: Occupancy) -> bool:
    """Whether stage against state shows more states than panels could, and hides little."""
    return (
        "stage" in occupancy.names
        and len(np.unique(occupancy.state[occupancy.has_choice])) > _MOST_PANELS
        and bool((occupancy.scale("state").cell >= 0).all())
        and occupancy.unexplained(["stage", "state"]) < _NEGLIGIBLE
    )


def _with_panels(occupancy: Occupancy, pair: list[str], free: list[str]) -> tuple[list[str], str]:
    """The best axes under panels for a third column, if that pays; otherwise `pair` alone."""
    small = [own for own in free if occupancy.scale(own).size <= _MOST_PANELS]
    options = [(_WORTH_PANELS * occupancy.unexplained(pair), pair, "")]
    for split in sorted(small, key=lambda own: occupancy.unexplained([own]))[:3]:
        axes = occupancy.best([own for own in free if own != split], 2, [split])
        options.append((occupancy.unexplained([split, *axes]), axes, split))
    return min(options, key=lambda own: own[0])[1:]


def _split(occupancy: Occupancy, name: str) -> tuple[Array, list[str], str]:
    """Each choice's panel or -1, the panels' headings, and the title."""
    title = "What the policy does"
    if not name:
        return np.zeros(len(occupancy.weight), int), [""], title
    if name != "state":
        scale = occupancy.scale(name)
        values = [f"{scale.edge(k + 0.5):z.6g}" for k in range(scale.numbers)]
        return scale.cell, [f"{name}: {own}" for own in (*values, *scale.words)], title
    labels = occupancy.problem.state_labels
    counts = occupancy.has_choice | ~occupancy.has_choice.any()
    visits = np.bincount(occupancy.state, occupancy.weight * counts, len(labels))
    count = np.count_nonzero(visits)
    states = np.sort(np.argsort(-visits, kind="stable")[: min(count, _MOST_PANELS)])
    panel = np.full(len(labels), -1)
    panel[states] = np.arange(len(states))
    if count == 1:
        title += f" in state {as_text(labels[states[0]])}"
    elif count > _MOST_PANELS:
        title += f" in {_MOST_PANELS} common states, of {count:,}"
    return panel[occupancy.state], [f"state {labels[x]}" for x in states], title


def _paint(
    ax: Axes, cells: Cells, number: int, across: Scale, up: Scale, colours: dict[int, Any]
) -> None:
    is_own = cells.number // (up.size * across.size) == number
    place, usual, rival, opacity = (column[is_own] for column in cells)
    row, column = np.divmod(place % (up.size * across.size), across.size)
    image = np.zeros((up.size, across.size, 4))
    for control in np.unique(usual):
        image[row[usual == control], column[usual == control]] = colours[control]
    image[row, column, 3] = opacity
    left, right, bottom, top = (
        float(own.edge(end)) for own in (across, up) for end in (0, own.size)
    )
    extent = left, right, bottom, top
    ax.imshow(image, origin="lower", extent=extent, aspect="auto", interpolation="none")
    if max(across.size, up.size) <= _MOST_RULED:
        rule: dict[str, Any] = {"colors": "white", "linewidth": 0.6}
        ax.vlines(across.edge(np.arange(1, across.size)), bottom, top, **rule)
        ax.hlines(up.edge(np.arange(1, up.size)), left, right, **rule)
    for control, fade in sorted(set(zip(rival[rival >= 0], opacity[rival >= 0], strict=True))):
        own = (rival == control) & (opacity == fade)
        corners = (
            across.edge(column[own, None] + [0, 1, 1, 0]),
            up.edge(row[own, None] + [0, 0, 1, 1]),
        )
        colour = 1 - fade * (1 - np.array(colours[control][:3]))  # as it would look on white
        look: dict[str, Any] = {"facecolor": "none", "edgecolor": colour, "linewidth": 0}
        ax.add_collection(PolyCollection(list(np.stack(corners, axis=-1)), hatch=_HATCH, **look))
