"""A problem estimated from the steps of any environment with discrete observations."""

from typing import Any

import gymnasium as gym
import numpy as np

from riskdp_gym.io.environments.exploration import OUTSIDE, Explorer, RiskCost
from riskdp_gym.io.logs.counting import counted_rows, note_thinness
from riskdp_gym.io.logs.last_steps import numbered
from riskdp_gym.io.logs.noise import stated
from riskdp_gym.io.tables.ends import with_ends
from riskdp_gym.io.tables.labels import BLANK
from riskdp_gym.model import OutcomeRows, RiskMDP
from riskdp_gym.model.ends import end_numbers, overridden
from riskdp_gym.model.settings import horizon_of
from riskdp_gym.model.stages import StagedRows
from riskdp_gym.model.values import OwnValues, Values, label_of
from riskdp_gym.support.checks import Array, counted, listed, require_memory, whole_number
from riskdp_gym.support.notes import note
from riskdp_gym.support.observations import parts_of, require_discrete, shared_observation

_FALSE_ALARM = 1e-4  # at most about this share of Markov environments are said not to be


def sampled_problem(
    env: gym.Env[Any, Any],
    samples: int,
    seed: int | None,
    risk_cost: RiskCost | None,
    noisy: Any,
    settings: dict[str, Any],
) -> RiskMDP:
    """`settings` are arguments of `RiskMDP`, with None for those that were not given."""
    space: Any = env.observation_space
    acting: Any = env.action_space
    require_discrete(space, acting)
    samples, horizon = whole_number(samples, "samples"), horizon_of(settings["horizon"])
    seed = None if seed is None else whole_number(seed, "seed", least=0)
    noisy = None if noisy is None else stated(noisy)
    listed_states = int(space.n) if isinstance(space, gym.spaces.Discrete) else 0
    size = 300.0 * (samples + listed_states * int(acting.n))
    require_memory(size, "sampling this environment", "samples, or the size of its spaces")
    # A slip in these should not cost a long run.
    shared = {name: settings[name] for name in ("horizon", "discount", "risk_discount")}
    if isinstance(settings["risk"], str):
        RiskMDP([[0], [0], [0], [1], [0], [0]], risk=settings["risk"], **shared)

    explorer = Explorer(env, horizon, risk_cost)
    *whole, cost, danger, terminated = explorer.run(samples, seed)
    stage, met, control, met_next = (column.astype(np.int64) for column in whole)
    if 0 < explorer.cut < horizon:
        note(
            f"the environment cut episodes off after {explorer.cut} steps, but the problem runs "
            f"for the whole horizon of {horizon}"
        )
    number, arguments, values = _states(space, explorer)
    state, reached = number[met], np.where(met_next == OUTSIDE, BLANK, number[met_next])
    arguments["control_labels"] = list(range(acting.start, acting.start + acting.n))
    going_on = np.append(state, np.flatnonzero(arguments["initial_state"]))
    arguments |= {name: value for name, value in settings.items() if value is not None}
    # With a table `P` the added end state is optional, and is asked for by its label.
    ends = overridden(arguments, {}).get("end_states", [])
    ends = [own for own in ends if not (isinstance(own, str) and own == "end")]
    arguments["end_states"] = end_numbers(ends, arguments["state_labels"]).tolist()
    reached, arguments, has_added_end = with_ends(
        arguments, reached, terminated > 0, stage >= 0, going_on
    )

    amounts = cost, _risk_costs(danger, cost)
    staged, outcome = counted_rows(0 * stage, state, control, reached, *amounts, noisy=noisy)
    staged = staged._replace(has_added_end=has_added_end, values=values)
    problem = RiskMDP(_with_unexplored(staged, arguments, amounts, going_on), **arguments)
    note_thinness(problem, staged, "sample")
    _note_memory(problem, stage, state, control, outcome)
    return problem


def _states(space: Any, explorer: Explorer) -> tuple[Array, dict[str, Any], OwnValues | None]:
    """The problem's number for each of the explorer's states, what `RiskMDP` needs of them, and
    their observations. Those of a `Discrete` space are the labels, and need not be kept.
    """
    keys = np.array(explorer.keys)
    arguments: dict[str, Any]
    values = None
    if isinstance(space, gym.spaces.Discrete):
        number = keys[:, 0] - space.start
        arguments = {"state_labels": list(map(str, range(space.start, space.start + space.n)))}
    else:
        keys, number = np.unique(keys, axis=0, return_inverse=True)
        arguments = {
            "state_labels": [label_of(tuple(key)) for key in keys.tolist()],
            "variables": dict(zip(parts_of(space), keys.T, strict=True)),
        }
        observations = tuple(shared_observation(space, key) for key in keys.tolist())
        values = OwnValues(Values(states=observations), "environment")
    number, starts = number.ravel(), explorer.starts
    counts = np.bincount(
        number[list(starts)], list(starts.values()), len(arguments["state_labels"])
    )
    return number, arguments | {"initial_state": counts / counts.sum()}, values


def _risk_costs(given: Array, cost: Array) -> Array:
    if (is_missing := np.isnan(given)).all():
        return cost
    if is_missing.any():
        note(
            f"info['cost'] was missing in {counted(int(is_missing.sum()), 'step')}, and taken as 0"
        )
    return np.nan_to_num(given)


def _with_unexplored(
    staged: StagedRows, arguments: dict[str, Any], amounts: tuple[Array, Array], going_on: Array
) -> StagedRows:
    """A state with no steps is never left, and costs the worst that was seen at every stage."""
    rows, labels = OutcomeRows(*staged.rows), arguments["state_labels"]
    unknown = np.setdiff1d(np.arange(len(labels)), rows.state)
    is_charged = ~np.isin(unknown, arguments["end_states"])
    # Where every step gains, the worst that can happen is that the episode ends.
    worst = [max(amount.max(), 0.0) + 0.0 for amount in amounts]
    if is_charged.any():
        met = np.intersect1d(unknown[is_charged], np.append(rows.next_state, going_on))
        reached = listed([labels[x] for x in met], 5) or "none"
        note(
            f"no step was taken from {counted(int(is_charged.sum()), 'state')}. Such a state is "
            f"charged the worst that was seen, at every stage left: cost {worst[0]:.6g} and risk "
            f"cost {worst[1]:.6g}. Of those, the sample reached {reached}"
        )
    position, control = np.indices((len(unknown), len(arguments["control_labels"]))).reshape(2, -1)
    state, charged = unknown[position], is_charged[position]
    loops = state, control, state, np.ones(len(state)), *(charged * own for own in worst)
    columns = [np.append(*both) for both in zip(rows, loops, strict=True)]
    return staged._replace(rows=columns, counts=np.append(staged.counts, 0 * state))


def _note_memory(
    problem: RiskMDP, stage: Array, state: Array, control: Array, outcome: Array
) -> None:
    """Look for an outcome that is too frequent after some step, or at some stage, to be chance.

    Its chance is at most exp(-n KL), by Hoeffding's bound for draws without replacement.
    """

    def times(*columns: Array) -> Array:
        kind = numbered(*columns)
        return np.bincount(kind)[kind]

    pair = numbered(state, control)
    usual, before = times(outcome) / times(pair), np.where(stage > 0, np.roll(pair, 1), -1)
    for context, words in ((before, "the step before"), (stage, "the stage")):
        steps, hits = times(pair, context), times(outcome, context)
        share = np.maximum(hits / steps, usual)
        rest = (1 - share).clip(1e-300) / (1 - usual).clip(1e-300)
        evidence = steps * (share * np.log(share / usual) + (1 - share) * np.log(rest))
        if evidence.max() > np.log((1 / hits).sum() / _FALSE_ALARM):
            row = evidence.argmax()
            note(
                f"the observation is not the whole state: what follows control "
                f"{problem.control_labels[control[row]]} in state "
                f"{problem.state_labels[state[row]]} also depends on {words}. The problem averages "
                "over what is hidden, so its figures may not hold; add that to the observation, "
                "or check a plan with validate(..., world=env)"
            )
            return
