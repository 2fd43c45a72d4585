"""A problem estimated from a log of observed steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.io.logs.last_steps import numbered
from riskdp_gym.io.logs.noise import denoised
from riskdp_gym.io.logs.observed import observed_values
from riskdp_gym.io.logs.step_files import split_last_stage
from riskdp_gym.io.logs.steps import Steps, steps_in
from riskdp_gym.io.tables.ends import with_ends
from riskdp_gym.io.tables.sources import opened_log
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.mdp import TERMINAL
from riskdp_gym.model.settings import discount_factor, labels, terminal_values
from riskdp_gym.model.stages import ANY_STAGE, StagedRows
from riskdp_gym.risk.schedule import Risk
from riskdp_gym.support.checks import Array, listed, whole_number
from riskdp_gym.support.notes import note
from riskdp_gym.support.progress import Progress

_FEW_STEPS = 30


def from_log(
    log: Any,
    *,
    horizon: float,
    risk: Risk,
    period: int | None = None,
    noisy: bool | str | Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    **options: Any,
) -> RiskMDP:
    """Estimate a problem by counting: an outcome's probability is its share of its pair's steps.

    A *pair* is a state with a control. One that the log never shows is not admissible. Notes say
    how thin the data are, and name the pairs never seen. An outcome that the log missed is missing
    from the problem too, so check a plan on other data, with `validate(..., world=other_log)`.

    Args:
        log: a CSV file, a workbook or a DataFrame with a row for each step, in the columns
            `state`, `control`, `next state`, `cost` and `risk cost`. The names of RL code serve
            too, and consecutive steps need no next state. A column `done` or `terminated` gives
            the end states.
        horizon, risk: as for `RiskMDP`.
        period: count the stages apart, by the log's column `stage` or its episodes, repeating
            after this many. By default all stages are counted together.
        noisy: which of "cost" and "risk_cost" are noisy; True for both and False for neither. By
            default, those with over 24 values in steps that agree in all else. Noisy costs are
            pooled at their mean. Noisy risk costs go into bins, and count as the largest in theirs.
        encoding, decimal, sheet: how to read the file, as for `load_problem`.
        **options: as for `RiskMDP`. By default the start is drawn as the log's episodes start, or
            if it does not show that, it is the state of the first row. `end_states` add to those
            that the log shows.

    Returns:
        The problem, which keeps its counts.

    Raises:
        InputError: the log cannot be read; the message names the place.
    """
    if options.get("extra_costs") is not None:
        raise InputError(
            "extra costs are not counted from a log; make that column the risk cost, or give a "
            "table of outcomes"
        )
    with Progress("Reading the log"), opened_log(log, encoding, sheet) as table:
        steps = steps_in(table, decimal)
        if period is not None and (steps.stage == ANY_STAGE).any():
            raise InputError(
                "counting by period needs a column named stage, with no blanks, or whole episodes "
                "in order"
            )
    phase = 0 * steps.state if period is None else steps.stage % whole_number(period, "period")
    given = {name: value for name, value in options.items() if value is not None}
    first = steps.starts if len(steps.starts) else steps.state[:1]
    states = labels(given.pop("state_labels", steps.states), len(steps.states), "state")
    arguments: dict[str, Any] = {
        "horizon": horizon,
        "risk": risk,
        "state_labels": states,
        "control_labels": steps.controls,
        "initial_state": np.bincount(first, minlength=len(states)) / len(first),
    } | given
    costs = [steps.cost, steps.risk_cost]
    if steps.has_terminal_costs:
        costs, steps = _without_terminal_costs(steps, phase, arguments)
    arguments = _shown_terminal_costs(steps, arguments) | arguments
    values = observed_values(steps.states, steps.controls, arguments)
    reached, has_added_end = steps.next_state, False
    if steps.terminated is not None:
        is_possible = np.ones(len(reached), bool)
        reached, arguments, has_added_end = with_ends(
            arguments, reached, steps.terminated, is_possible, going_on=steps.state
        )
    moves = phase, steps.state, steps.control, reached
    staged, _ = counted_rows(*moves, *costs, noisy=noisy, period=period)
    staged = staged._replace(has_added_end=has_added_end, values=values)
    problem = RiskMDP(staged, **arguments)
    note_thinness(problem, staged, "log", period is None and bool(steps.stage.max() > 0))
    return problem


def counted_rows(*steps: Array, noisy: Any, period: int | None = None) -> tuple[StagedRows, Array]:
    """The outcomes, and which of them each step is.

    `steps` are the stage within the period, state, control, next state, cost and risk cost.
    """
    *move, cost, risk_cost = steps
    cost, risk_cost, names = denoised(numbered(*move), cost + 0.0, risk_cost + 0.0, noisy)
    outcome = numbered(*move, cost, risk_cost)
    _, first, times = np.unique(outcome, return_index=True, return_counts=True)
    phase, state, control, reached = (column[first] for column in move)
    pair = numbered(phase, state, control)
    shares = times / np.bincount(pair, times)[pair]
    rows = state, control, reached, shares, cost[first], risk_cost[first]
    stage = None if period is None else phase
    return StagedRows(rows, stage, period, counts=times, noisy=names), outcome


def _without_terminal_costs(
    steps: Steps, phase: Array, arguments: dict[str, Any]
) -> tuple[list[Array], Steps]:
    """For a step file: the steps' own costs, and the steps with the terminal costs that show."""
    states, is_last = arguments["state_labels"], steps.stage == steps.stage.max()
    outcome = numbered(phase, steps.state, steps.control, steps.next_state)
    is_final = np.isin(np.arange(len(states)), steps.next_state[is_last])
    discount = discount_factor(arguments.get("discount", 1.0), "discount")
    discounts = discount, discount_factor(arguments.get("risk_discount", discount), "risk_discount")
    costs, terminal = [], {}
    for name, amounts, weight in zip(
        TERMINAL, (steps.cost, steps.risk_cost), discounts, strict=True
    ):
        expected = weight * terminal_values(arguments.get(name), name, states)
        expected = expected if name in arguments else np.full(len(states), np.nan)
        own, added = split_last_stage(amounts, is_last, outcome, steps.next_state, expected)
        costs.append(own)
        words, is_found = name.replace("_", " "), np.nan_to_num(added)[is_final].any()
        if is_found:
            terminal[name] = added / weight
            shown = [
                f"{added[x]:g} in {states[x]}" for x in np.flatnonzero(is_final & (abs(added) > 0))
            ]
            note(f"the {words} was taken out of the log's last stage: {listed(shown)}")
        is_odd = is_last & np.isnan(added)[steps.next_state]
        # With no sign of terminal costs, an outcome that is merely rare needs no note.
        if not is_found and is_odd.sum() < is_last.sum() / 2:
            is_odd &= np.isin(outcome, outcome[~is_last])
        if is_odd.any() and name not in arguments:
            unclear = [states[x] for x in np.unique(steps.next_state[is_odd])]
            note(
                f"the log's last stage includes any {words} of {listed(unclear)}, which was "
                f"counted as part of the step; give {name}= to have it taken out"
            )
    return costs, steps._replace(terminal=terminal)


def _shown_terminal_costs(steps: Steps, arguments: dict[str, Any]) -> dict[str, Array]:
    """Those that the caller does not give."""
    states = arguments["state_labels"]
    shown = {name: own for name, own in steps.terminal.items() if name not in arguments}
    if unknown := sorted({x for own in shown.values() for x in np.flatnonzero(np.isnan(own))}):
        names = listed([states[x] for x in unknown])
        note(f"the log does not show the terminal costs of {names}, which were taken as 0")
    return {
        name: np.pad(np.nan_to_num(own), (0, len(states) - len(own))) for name, own in shown.items()
    }


def note_thinness(problem: RiskMDP, staged: StagedRows, source: str, pooled: bool = False) -> None:
    """For `counted_rows`. `pooled` if they are of several stages, counted together."""
    (state, control, *_), period = staged.rows, staged.period
    keys = np.column_stack([0 * state if staged.stage is None else staged.stage, state, control])
    pairs, pair = np.unique(keys, axis=0, return_inverse=True)
    totals = np.bincount(pair.ravel(), staged.counts).astype(np.int64)
    once = int((staged.counts == 1).sum())

    def name(stage: int, state: int, control: int) -> str:
        when = "" if period is None else f" at stage {stage}"
        return f"{problem.control_labels[control]} in {problem.state_labels[state]}{when}"

    text = (
        f"the {source} has {totals.sum():,} steps of {len(totals):,} (state, control) pairs, with "
        f"{totals.min():,} at the least and {np.median(totals):,.0f} at the median"
    )
    if len(thin := np.argsort(totals, kind="stable")[: (totals < _FEW_STEPS).sum()]):
        names = [f"{name(*pairs[i])} ({totals[i]})" for i in thin]
        text += f". These have under {_FEW_STEPS}: {listed(names)}"
    text += (
        f". Even the best-known pair could hide an outcome of probability "
        f"{1 - 0.05 ** (1 / totals.max()):.2g}, and the thinnest one of "
        f"{1 - 0.05 ** (1 / totals.min()):.2g} (at 95% confidence)"
    )
    if once > 0.2 * totals.sum() and not staged.noisy:
        text += f". {once:,} outcomes were seen only once; if the costs are noisy, give noisy="
    if source == "sample":
        text += ". The problem assumes that the observation is the whole state"
    note(text + ". All stages were counted together; period= (--period) counts them apart" * pooled)

    is_seen = np.zeros((period or 1, problem.n_states, problem.n_controls), bool)
    is_seen[tuple(pairs.T)] = is_seen[:, problem.end_states] = True
    if source == "sample":  # it charges the states that have no steps, and keeps their controls
        is_seen |= ~np.isin(np.arange(problem.n_states), state)[:, None]
    if len(unseen := np.argwhere(~is_seen)):
        names = [name(*own) for own in unseen[:100]]
        more = f" and {len(unseen) - len(names):,} more" * (len(unseen) > len(names))
        note(f"never seen, and so not admissible: {', '.join(names)}{more}")
