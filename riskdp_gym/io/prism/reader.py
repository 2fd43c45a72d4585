"""From the states that Storm found to a problem."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.io.prism.names import choices_of, extras_of, idle_but_for_extras, variables_of
from riskdp_gym.io.prism.process import Explored, explore
from riskdp_gym.io.prism.source import Source, alternatives, prepare, structure_number
from riskdp_gym.model import OutcomeRows, RiskMDP
from riskdp_gym.model.ends import end_numbers
from riskdp_gym.model.settings import horizon_of
from riskdp_gym.support.checks import Array, listed
from riskdp_gym.support.notes import note
from riskdp_gym.support.paths import distances

PRISM_SETTINGS = ("cost", "reward", "risk_cost", "risk_label", "constants")


def parse_prism(
    text: str,
    cost: str | int | None = None,
    reward: str | int | None = None,
    risk_cost: str | int | None = None,
    risk_label: str | None = None,
    constants: str | Mapping[str, Any] = "",
    until: Sequence[str] | str = (),
    **overrides: Any,
) -> RiskMDP:
    """A step costs its state's reward plus its action's, as in Storm's `C<=N`."""
    source = prepare(text)
    paid, risked = _chosen_structures(source, cost, reward, risk_cost, risk_label)
    if risked is None and risk_label is None:  # then every measure gives 0
        overrides = {"risk": "expectation"} | overrides
    if missing := [name for name in ("horizon", "risk") if name not in overrides]:
        raise InputError(
            f"a PRISM model states no {missing[0]}; give {missing[0]}= (--{missing[0]})"
        )
    goals = [g for own in ([until] if isinstance(until, str) else until) for g in alternatives(own)]
    dangers = [] if risk_label is None else [str(risk_label)]
    model = explore(source, _as_text(constants), goals + dangers)

    controls, control = _controls(model)
    costs, risks = _amounts(model, paid), _amounts(model, risked)
    if reward is not None:
        costs = -costs
    choice = model.choice
    state, reached, probability = model.owner[choice], model.reached, model.probability
    rows = OutcomeRows(state, control[choice], reached, probability, costs[choice], risks[choice])
    states = _state_labels(model)
    origin, is_marked = np.arange(len(states)), np.zeros(len(states), bool)
    if dangers:
        is_marked = model.holds[-1]
        if not is_marked.any() and risk_label not in (*source.labels, "deadlock"):
            note(f"no reachable state satisfies {risk_label!r}, so nothing is at risk")
        rows, origin = _with_first_visit(rows, is_marked)
        states += [f"{states[x]} (after {risk_label})" for x in origin[len(states) :]]

    is_end = np.zeros(len(states), bool)
    is_end[end_numbers(overrides.pop("end_states", None), states)] = True
    for goal, holds in zip(goals, model.holds, strict=False):
        if not holds.any():
            raise InputError(
                f"no reachable state satisfies {goal!r}, so no episode could end there"
            )
        is_end[: len(holds)] |= holds
    is_end |= is_end[origin]
    own_choice = choices_of(model, control, origin[rows.state], rows.control)
    by_choice = extras_of(model, source, (paid, risked))
    extras = {name: amounts[own_choice] for name, amounts in by_choice.items()}
    stuck = [states[x] for x in np.flatnonzero(model.is_stuck) if not is_end[x]]
    if horizon_of(overrides["horizon"]) == np.inf and overrides.get("discount", 1) == 1:
        # A free absorbing state is an end here, whatever the structures that were not chosen say.
        is_end |= idle_but_for_extras(rows, extras.values(), len(states))
    start = np.pad(model.is_start / model.is_start.sum(), (0, len(states) - len(model.is_start)))
    arguments: dict[str, Any] = {"initial_state": start, "end_states": np.flatnonzero(is_end)}
    variables = {name: own[origin] for name, own in variables_of(model, source).items()}
    arguments |= {"variables": variables, "extra_costs": extras}
    problem = RiskMDP(rows, state_labels=states, control_labels=controls, **arguments | overrides)
    if is_marked[origin[problem.start_states]].any():
        raise InputError(f"the model starts in {risk_label!r}, so no policy can avoid it")
    if stuck:
        note(f"no command is enabled in state {listed(stuck, 5)}, so it stays where it is")
    return problem


def _chosen_structures(
    source: Source, cost: object, reward: object, risk_cost: object, risk_label: object
) -> tuple[int | None, int | None]:
    """The numbers of the reward structures that give the cost and the risk cost, if any do."""
    if cost is not None and reward is not None:
        raise InputError("give cost= (--cost) or reward= (--reward), not both")
    if risk_cost is not None and risk_label is not None:
        raise InputError("give risk_cost= (--risk-cost) or risk_label= (--risk-label), not both")
    paid, risked = (
        None if name is None else structure_number(source, name)
        for name in (reward if cost is None else cost, risk_cost)
    )
    if paid is None and risked is None and risk_label is None:
        if len(source.structures) != 1:
            raise InputError(
                "name a reward structure as cost= (--cost), or as reward= (--reward) to maximise "
                "it; or one as risk_cost= (--risk-cost), or a label as risk_label= (--risk-label): "
                + source.offer()
            )
        note("the model's one reward structure is taken as the cost; --reward 1 would maximise it")
        return 0, None
    if paid is None and len(source.structures) > (risked is not None):
        note(
            f"no cost= (--cost) or reward= (--reward) is named, so nothing costs: {source.offer()}"
        )
    return paid, risked


def _as_text(constants: str | Mapping[str, Any]) -> str:
    if not isinstance(constants, Mapping):
        return str(constants)
    pairs = ((k, str(v).lower() if isinstance(v, bool) else v) for k, v in constants.items())
    return ",".join(f"{name}={value}" for name, value in pairs)


def _amounts(model: Explored, structure: int | None) -> Array:
    """For each choice."""
    if structure is None:
        return np.zeros(len(model.owner))
    return model.state_rewards[structure, model.owner] + model.action_rewards[structure]


def _controls(model: Explored) -> tuple[list[str], Array]:
    """Named after the actions. Where a state has one name twice, the second is `name 2`."""
    names = [""] * len(model.owner)
    for action in sorted(model.actions):
        for choice in model.actions[action].tolist():
            names[choice] = f"{names[choice]}+{action}" if names[choice] else action
    numbers: dict[str, int] = {}
    control, uses, last = [], dict[str, int](), -1
    for state, own in zip(model.owner.tolist(), names, strict=True):
        if state != last:
            uses, last = {}, state
        name = own or "unnamed"
        use = uses[name] = uses.get(name, 0) + 1
        control.append(numbers.setdefault(name + f" {use}" * (use > 1), len(numbers)))
    return list(numbers), np.array(control)


def _state_labels(model: Explored) -> list[str]:
    """Each is an expression that holds in that state alone."""

    def spelled(name: str, value: int) -> str:
        return "!" * (not value) + name if isinstance(value, bool) else f"{name}={value}"

    if not model.variables:
        return list(map(str, range(len(model.is_start))))
    states = zip(*(values.tolist() for values in model.variables.values()), strict=True)
    return [" & ".join(map(spelled, model.variables, values)) for values in states]


def _with_first_visit(rows: OutcomeRows, is_marked: Array) -> tuple[OutcomeRows, Array]:
    """Risk cost 1 on first entering a marked state; also the state that each new one stands for.

    An unmarked state that can follow a marked one gets a copy, in which that risk is past.
    """
    count, follows = len(is_marked), np.isfinite(distances(rows.state, rows.next_state, is_marked))
    copied = np.flatnonzero(follows & ~is_marked)
    after = np.arange(count)
    after[copied] = count + np.arange(len(copied))
    before, later = (
        OutcomeRows(*(c[own[rows.state]] for c in rows)) for own in (~is_marked, follows)
    )
    before = before._replace(risk_cost=is_marked[before.next_state] * 1.0)
    later = later._replace(state=after[later.state], next_state=after[later.next_state])
    joined = OutcomeRows(*map(np.concatenate, zip(before, later, strict=True)))
    return joined, np.append(np.arange(count), copied)
