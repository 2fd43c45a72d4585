"""Problems from models in the PRISM language, which Storm builds."""

import contextlib
import json
import os
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.model import OutcomeRows, RiskMDP
from riskdp_gym.support.checks import Array, listed, note, require_memory

PRISM_SUFFIXES = (".prism", ".nm", ".pm")
PRISM_SETTINGS = ("cost", "reward", "risk_cost", "risk_label", "constants")
_OUTSIDE = "out_of_bounds"


def parse_prism(
    text: str,
    cost: str | None = None,
    reward: str | None = None,
    risk_cost: str | None = None,
    risk_label: str | None = None,
    constants: str | Mapping[str, Any] = "",
    **overrides: Any,
) -> RiskMDP:
    """A step costs its state's reward plus its action's, as in Storm's `C<=N`."""
    model = _build(text, constants)
    labels = sorted(model.labeling.get_labels() - {"init", "deadlock", _OUTSIDE})
    structures, marks = (
        listed(list(map(repr, own))) for own in (sorted(model.reward_models), labels)
    )
    offer = f"its reward structures are {structures or 'none'}, and its labels {marks or 'none'}"
    if (cost is None) == (reward is None) or (risk_cost is None) == (risk_label is None):
        raise InputError(
            "name one reward structure as cost= (--cost), or as reward= (--reward) to maximise it; "
            "and one as risk_cost= (--risk-cost), or a label as risk_label= (--risk-label): "
            + offer
        )
    for name, known in (
        (cost, None),
        (reward, None),
        (risk_cost, None),
        (risk_label, [*labels, "deadlock"]),
    ):
        if name is not None and name not in (known or model.reward_models):
            raise InputError(
                f"the model has no {'label' if known else 'reward structure'} {name!r}; {offer}"
            )
    if missing := [name for name in ("horizon", "risk") if name not in overrides]:
        raise InputError(
            f"a PRISM model states no {missing[0]}; give {missing[0]}= (--{missing[0]})"
        )

    first = np.array(
        [model.transition_matrix.get_row_group_start(x) for x in range(model.nr_states)]
    )
    owner = np.repeat(np.arange(len(first)), np.diff(first, append=model.nr_choices))
    require_memory(400.0 * model.nr_transitions, "this model", "its constants")
    entries = [
        (choice, entry.column, entry.value)
        for choice in range(len(owner))
        for entry in model.transition_matrix.get_row(choice)
    ]
    choice, reached, probability = map(np.array, zip(*entries, strict=True))
    controls, control = _controls(model, owner)
    costs = -_amounts(model, reward, owner) if cost is None else _amounts(model, cost, owner)
    risks = _amounts(model, risk_cost, owner)
    rows = OutcomeRows(
        owner[choice], control[choice], reached, probability, costs[choice], risks[choice]
    )
    states = [_state_label(model, x) for x in range(len(first))]
    start = np.isin(np.arange(len(first)), list(model.initial_states)) / len(model.initial_states)
    if stuck := [states[x] for x in model.labeling.get_states("deadlock")]:
        note(f"no command is enabled in state {listed(stuck, 5)}, so it stays where it is")
    if risk_label is not None:
        is_marked = np.isin(np.arange(len(first)), list(model.labeling.get_states(risk_label)))
        if start[is_marked].any():
            raise InputError(f"the model starts in {risk_label!r}, so no policy can avoid it")
        rows, states = _with_first_visit(rows, states, is_marked, risk_label)
    arguments: dict[str, Any] = {
        "initial_state": np.pad(start, (0, len(states) - len(start)))
    } | overrides
    return RiskMDP(rows, state_labels=states, control_labels=controls, **arguments)


def _build(text: str, constants: str | Mapping[str, Any]) -> Any:
    try:
        import stormpy
    except ImportError:
        raise InputError(
            'PRISM models need the prism extra: run pip install ".[prism]" in a clone of riskdp-gym'
        ) from None
    if isinstance(constants, Mapping):
        pairs = ((k, str(v).lower() if isinstance(v, bool) else v) for k, v in constants.items())
        constants = ",".join(f"{name}={value}" for name, value in pairs)
    with tempfile.TemporaryDirectory() as folder, _silenced():
        path = Path(folder, "model.prism")
        # Only comments can hold other characters, and Storm stumbles on them there too.
        path.write_text(re.sub("//.*", "", "\n".join(text.splitlines())) + "\n", "utf-8")
        try:
            program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
            if program.model_type.name not in ("MDP", "DTMC"):
                raise InputError(
                    f"the model is a {program.model_type.name}, and must be an MDP or a DTMC"
                )
            if constants:
                program = stormpy.instantiate_constants(program, str(constants))[0]
            if unset := [own.name for own in program.get_undefined_constants()]:
                raise InputError(
                    f"the constants {listed(unset)} have no value; give constants= (--constants), "
                    f"as in {unset[0]}=1"
                )
            options = stormpy.BuilderOptions(build_full=True)
            # Storm's own checks refuse sums such as 0.06 + 0.94, and without them a variable wraps.
            options.set_add_out_of_bounds_state()
            model = stormpy.build_model(program, options=options)
            marks = model.labeling
            if marks.contains_label(_OUTSIDE) and list(marks.get_states(_OUTSIDE)):
                raise InputError("an update takes a variable outside its declared range")
            return model
        except InputError:
            raise
        except Exception as error:  # Storm's own kinds have no stable base
            reason = " ".join(str(error).replace(str(path), "the file").split())
            raise InputError(f"Storm cannot build the model: {reason[:500]}") from None


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Storm logs its errors to standard output, where they would spoil a JSON document."""
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
            yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def _amounts(model: Any, name: str | None, owner: Array) -> Array:
    """For each choice."""
    amounts = np.zeros(len(owner))
    if name is not None:
        structure = model.reward_models[name]
        if structure.has_transition_rewards:
            raise InputError(f"the reward structure {name!r} must be on states and actions alone")
        if structure.has_state_rewards:
            amounts += np.array(structure.state_rewards)[owner]
        if structure.has_state_action_rewards:
            amounts += np.array(structure.state_action_rewards)
    return amounts


def _controls(model: Any, owner: Array) -> tuple[list[str], Array]:
    """Named after the actions. Where a state has one name twice, the second is `name 2`."""
    numbers: dict[str, int] = {}
    uses: dict[tuple[int, str], int] = {}
    control = []
    for choice, state in enumerate(owner.tolist()):
        name = "+".join(sorted(model.choice_labeling.get_labels_of_choice(choice))) or "unnamed"
        use = uses[state, name] = uses.get((state, name), 0) + 1
        control.append(numbers.setdefault(name + f" {use}" * (use > 1), len(numbers)))
    return list(numbers), np.array(control)


def _state_label(model: Any, state: int) -> str:
    # Storm's own text for a state leaves out the names of the variables that are true.
    values = json.loads(str(model.state_valuations.to_json(state))) or {}
    parts = [
        "!" * (not value) + name if isinstance(value, bool) else f"{name}={value}"
        for name, value in values.items()
        if name != "_OutOfBoundsBit"
    ]
    return " & ".join(parts) or str(state)


def _with_first_visit(
    rows: OutcomeRows, states: list[str], is_marked: Array, label: str
) -> tuple[OutcomeRows, list[str]]:
    """Risk cost 1 on first entering a marked state.

    An unmarked state that can follow a marked one gets a copy, in which that risk is past.
    """
    follows = is_marked.copy()
    while not follows[onward := rows.next_state[follows[rows.state]]].all():
        follows[onward] = True
    copied = np.flatnonzero(follows & ~is_marked)
    after = np.arange(len(states))
    after[copied] = len(states) + np.arange(len(copied))
    before, later = (
        OutcomeRows(*(c[own[rows.state]] for c in rows)) for own in (~is_marked, follows)
    )
    before = before._replace(risk_cost=is_marked[before.next_state] * 1.0)
    later = later._replace(state=after[later.state], next_state=after[later.next_state])
    joined = OutcomeRows(*map(np.concatenate, zip(before, later, strict=True)))
    return joined, states + [f"{states[x]} (after {label})" for x in copied]
