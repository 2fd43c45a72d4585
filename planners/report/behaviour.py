"""Figures of what a policy does. `figures` exports them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.ticker import MaxNLocator

from planners.report.arrows import draw_route
from planners.report.occupancy import Occupancy
from planners.report.scales import Scale, of_values, of_words
from planners.report.style import COLOURS, GREY, control_colours, legend_beside, prepared
from planners.report.totals import QUANTILES, TAIL, tail_mean
from riskdp_gym import InputError, RiskMDP, Simulation, Traces
from riskdp_gym.envs.tracker import final_mask
from riskdp_gym.evaluation.exact.graph import unroll
from riskdp_gym.evaluation.exact.recursions import visits_by_stage
from riskdp_gym.model.horizon import is_undiscounted, stages_until
from riskdp_gym.support.checks import Array, one_of

_MOST_CONTROLS, _MOST_STAGES = 7, 5000
_FANS = {"cost": "cost so far", "risk cost": "risk cost so far", "budget": "budget left"}


def plot_controls(env: Any, policy: Any, ax: Axes | None = None) -> Axes:
    """The exact probability of each control at each stage. The rarer ones are shown together.

    Args:
        env, policy: as for `evaluate`.
        ax: the Matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Raises:
        InputError: `evaluate` would refuse `env` or `policy`.
    """
    return draw_controls(unroll(env, policy), ax)


def plot_visits(env: Any, policy: Any, ax: Axes | None = None) -> Axes:
    """Where the policy goes: on the map with its usual control, or else by stage and state.

    If it visits over 30 states, the variable with the most values stands in for them.

    Args:
        env, policy: as for `evaluate`.
        ax: the Matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Raises:
        InputError: `evaluate` would refuse `env` or `policy`.
    """
    return draw_visits(unroll(env, policy), ax)


def draw_controls(graph: Any, ax: Axes | None = None) -> Axes:
    problem = graph.problem
    running = ~final_mask(problem)
    stages = [np.bincount(u, p * running[x], problem.n_controls) for x, u, p in _control_use(graph)]
    use = np.array(stages).T
    palette = control_colours(problem, np.flatnonzero(use.any(axis=1)))
    commonest = _commonest(use.sum(axis=1), _MOST_CONTROLS)
    shown = [u for u in palette if u in commonest]
    shares, labels = list(use[shown]), [problem.control_labels[u] for u in shown]
    colours = [palette[u] for u in shown]
    if (rest := np.delete(use, shown, axis=0).sum(axis=0)).any():
        shares, labels, colours = [*shares, rest], [*labels, "others"], [*colours, "#bbbbbb"]
    if (over := 1 - use.sum(axis=0)).max() > 1e-9:
        shares, labels, colours = [*shares, over], [*labels, "(finished)"], [*colours, "#eeeeee"]
    ax = prepared(ax, "What the policy does over time", "stage", "probability of each control")
    edges = np.arange(len(stages) + 1) - 0.5
    bands = ax.stackplot(
        edges, [np.append(own, own[-1]) for own in shares], colors=colours, step="post"
    )
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_beside(ax, zip(bands[::-1], labels[::-1], strict=True), "control")
    return ax


def draw_visits(graph: Any, ax: Axes | None = None) -> Axes:
    problem = graph.problem
    if problem.layout:
        return draw_route(Occupancy(graph), ax)
    where = np.array([np.bincount(x, p, problem.n_states) for x, _, p in _control_use(graph)]).T
    scale = _places(problem, where.sum(axis=1))
    shares, is_shown = np.zeros((scale.size, where.shape[1])), scale.cell >= 0
    np.add.at(shares, scale.cell[is_shown], where[is_shown])
    ax = prepared(ax, "Where the policy goes", "stage", "")
    # An amount rises up the page, and a list of names reads down it.
    bottom, top = map(float, scale.edge(np.array([0, scale.size]))[:: 1 if scale.numbers else -1])
    image = ax.imshow(
        shares,
        cmap="Blues",
        norm=PowerNorm(0.5, 0, 1),
        origin="lower" if scale.numbers else "upper",
        extent=(-0.5, where.shape[1] - 0.5, bottom, top),
        aspect="auto",
        interpolation="nearest",
    )
    scale.mark(ax.yaxis, 8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.figure.colorbar(image, ax=ax, label="probability")
    return ax


def _places(problem: RiskMDP, visits: Array) -> Scale:
    """The states, or if they are too many to list, the variable that tells most of them apart."""
    states = of_words("state", np.arange(len(visits)), np.array(problem.state_labels), visits)
    visited = np.flatnonzero(visits)
    if states.size == len(visited) or not problem.variables:
        return states
    name = max(problem.variables, key=lambda own: len(np.unique(problem.variables[own][visited])))
    scale = of_values(name, problem.variables[name][visited], visits[visited])
    cell = np.full(len(visits), -1)
    cell[visited] = scale.cell
    return scale._replace(cell=cell)


def plot_fan(traces: Traces, quantity: str = "cost", ax: Axes | None = None) -> Axes:
    """The spread of the episodes over time: their mean, median and bands of quantiles.

    Args:
        traces: from `rg.trace`.
        quantity: "budget", or the discounted "cost" or "risk cost" so far.
        ax: the Matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Raises:
        InputError: `quantity` is unknown, or is "budget" on the plain MDP.
    """
    name, problem = _FANS[one_of(quantity, "quantity", _FANS)], traces.problem
    if quantity == "budget":
        paths = traces.budgets
        if np.isnan(paths).any():
            raise InputError("the plain MDP keeps no budget")
    else:
        is_cost = quantity == "cost"
        weights = (problem.discount if is_cost else problem.risk_discount) ** np.arange(
            traces.costs.shape[1]
        )
        paths = np.cumsum((traces.costs if is_cost else traces.risk_costs) * weights, axis=1)
        paths = np.pad(paths, ((0, 0), (1, 0)))
    ax = prepared(ax, f"The {name}, in {len(paths):,} episodes", "stage", name)
    stages, levels = np.arange(paths.shape[1]), np.quantile(paths, QUANTILES, axis=0)
    for band, alpha, label in (([0, 4], 0.2, "5% to 95%"), ([1, 3], 0.4, "25% to 75%")):
        ax.fill_between(
            stages, *levels[band], color=COLOURS[0], alpha=alpha, linewidth=0, label=label
        )
    ax.plot(stages, levels[2], color=COLOURS[0], label="median")
    ax.plot(stages, paths.mean(axis=0), "--", color="black", label="mean")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_beside(ax)
    return ax


def plot_costs(simulation: Simulation, ax: Axes | None = None) -> Axes:
    """The distribution of the episodes' total costs, discounted as the problem says.

    Args:
        simulation: from `rg.simulate` or `rg.run_episodes`, or the `totals` of traces.
        ax: the Matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.
    """
    return _draw_totals(simulation.costs, "cost", "", ax)


def plot_risk_costs(simulation: Simulation, ax: Axes | None = None) -> Axes:
    """The distribution of the episodes' total risk costs, which is not what the budget limits.

    Args:
        simulation: as for `plot_costs`.
        ax: the Matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.
    """
    return _draw_totals(simulation.risk_costs, "risk cost", " (not the nested risk)", ax)


def _draw_totals(totals: Array, name: str, caveat: str, ax: Axes | None) -> Axes:
    title = f"Total {name} in {len(totals):,} episodes{caveat}"
    ax = prepared(ax, title, f"total {name} of an episode", "share of episodes")
    digits = 12 - int(np.log10(np.abs(totals).max() or 1))  # equal sums may differ in rounding
    values, counts = np.unique(totals.round(digits), return_counts=True)
    if len(values) <= 60:
        ax.vlines(values, 0, counts / len(totals), color=COLOURS[0], linewidth=6)
        ax.set_ylim(bottom=0)
    else:
        ax.hist(totals, 50, weights=np.full(len(totals), 1 / len(totals)), color=COLOURS[0])
    for label, value, colour, style in (
        ("mean", totals.mean(), "black", "--"),
        ("95% quantile", np.quantile(totals, 1 - TAIL), GREY, ":"),
        ("mean of the worst 5% (CVaR)", tail_mean(totals), COLOURS[5], "-."),
    ):
        ax.axvline(value, color=colour, linestyle=style, label=f"{label} {value:.4g}")
    legend_beside(ax)
    return ax


def _control_use(graph: Any) -> Iterator[tuple[Array, Array, Array]]:
    """For each stage, columns of state, control and the probability of that choice.

    With no horizon, the stages are those that have 99% of the weight.
    """
    outcomes, stages = graph.world.outcomes, stages_until(graph.problem, 0.01)
    stages = min(stages, _MOST_STAGES) if is_undiscounted(graph.problem) else stages
    for layer, chosen in visits_by_stage(graph, outcomes.probability, stages, 0.01):
        yield layer.state[layer.node], outcomes.pair_control[layer.pair], chosen


def _commonest(weights: Array, most: int) -> Array:
    return np.sort(np.argsort(-weights, kind="stable")[: min(most, np.count_nonzero(weights))])
