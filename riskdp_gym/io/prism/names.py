"""What a PRISM model has names for: its variables, its labels and its other reward structures."""

from collections.abc import Collection

import numpy as np

from riskdp_gym.io.prism.process import Explored
from riskdp_gym.io.prism.source import Source
from riskdp_gym.model import OutcomeRows
from riskdp_gym.model.named import OWN_COLUMNS
from riskdp_gym.model.outcomes import LARGEST_COST
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import note


def variables_of(model: Explored, source: Source) -> dict[str, Array]:
    """The model's own, and its labels as booleans."""
    variables = dict(model.variables)
    for label in source.labels:
        holds, name = model.labels[label], label
        if label in model.variables and not np.array_equal(model.variables[label], holds):
            name = _unused(f"{label}_label", {*variables, *source.labels})
            note(f"{label!r} is a variable and another label; in a limit, the label is {name}")
        variables.setdefault(name, holds)
    if model.is_stuck.any():
        variables.setdefault("deadlock", model.is_stuck)
    return variables


def extras_of(model: Explored, source: Source, used: Collection[int | None]) -> dict[str, Array]:
    """For each choice, the named reward structures that are not `used`."""
    extras = {}
    for number, name in enumerate(source.structures):
        if not name or number in used:
            continue
        amounts = model.state_rewards[number, model.owner] + model.action_rewards[number]
        if not (np.abs(amounts) <= LARGEST_COST).all():
            note(f"the reward structure {name!r} is not finite, so it is no extra cost")
        elif name in OWN_COLUMNS:  # to a limit, these are the problem's own amounts
            extras[_unused(f"{name}_structure", source.structures)] = amounts
        else:
            extras[name] = amounts
    return extras


def choices_of(model: Explored, control: Array, state: Array, chosen: Array) -> Array:
    """The choice of each (state, chosen control). `control` is given by choice."""
    width = control.max() + 1
    keys = model.owner * width + control
    order = np.argsort(keys)
    return order[np.searchsorted(keys, state * width + chosen, sorter=order)]


def idle_but_for_extras(rows: OutcomeRows, extras: Collection[Array], n_states: int) -> Array:
    """[state]: it is free and absorbing, except that some extra cost goes on there."""
    matters = (rows.next_state != rows.state) | (rows.cost != 0) | (rows.risk_cost != 0)
    has_extra = np.any([np.zeros(len(matters)), *extras], axis=0)
    is_idle = np.bincount(rows.state, matters, n_states) == 0
    return is_idle & (np.bincount(rows.state, has_extra, n_states) > 0)


def _unused(name: str, taken: Collection[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name
