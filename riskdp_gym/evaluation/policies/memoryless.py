"""Policies that look only at the stage and the state: a user's rule, a table, or an agent."""

import contextlib
import copy
import inspect
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from riskdp_gym.envs.numbering import Numbering
from riskdp_gym.envs.replica import PLAIN_ROLLOUTS
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.policies.base import (
    Decisions,
    MemoryPolicy,
    Requirement,
    drawn_decisions,
    pairs_in,
    sure_decisions,
)
from riskdp_gym.evaluation.policies.tables import TablePolicy, normaliser_of, table_of
from riskdp_gym.limits.places import Places
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import end_mask, outcomes_of
from riskdp_gym.model.ends import added_end_mask
from riskdp_gym.model.horizon import decision_stages, is_endless
from riskdp_gym.model.user_values import find_control, find_state, user_controls, user_states
from riskdp_gym.risk.base import SUM_TOLERANCE
from riskdp_gym.support.checks import Array, float_array, listed
from riskdp_gym.support.importing import described

_MOST_REPEATS, _SECONDS_TO_REPEAT = 1000, 0.03  # for one state, and for all of them together

_LATER_STAGES = (1, 2, 3, 10, 101, 10_007)
"""With no horizon, a rule is also asked about these, to see that the stage does not matter."""

_ONLY_POSITIONS = (
    "a table holds the positions of controls, from 0 to {last}; for your own values, give a "
    "function or a dict from states to controls"
)


class ControlTable(MemoryPolicy):
    """Controls as `table[stage, place]`, or probabilities as `table[stage, place, control]`."""

    def __init__(self, places: Places, table: Array, requirement: Requirement) -> None:
        super().__init__(places, requirement)
        self.table = table

    def decide(self, stage: int, place: Array, index: Array) -> Decisions:
        entries, state = self.table[stage, place], self.places.state(place)
        if entries.ndim == 1:
            return sure_decisions(admissible_pairs(self.problem, stage, state, entries))
        totals = entries.sum(axis=1)
        is_law = (entries >= 0).all(axis=1) & (np.abs(totals - 1) <= SUM_TOLERANCE)
        if not is_law.all():
            raise InputError(
                f"{_where(self.problem, stage, state[~is_law][0])}, the probabilities of the "
                f"controls, {entries[~is_law][0].tolist()}, are not a distribution"
            )
        node, control = np.nonzero(entries)
        pair = admissible_pairs(self.problem, stage, state[node], control)
        return drawn_decisions(node, entries[node, control] / totals[node], pair)

    def tables(self) -> list[Array]:
        return [self.table]


class Rule(MemoryPolicy):
    """A function of the user's own state, and perhaps of the stage.

    It is asked only about what it can reach, so it need not cover the other states.
    """

    def __init__(self, problem: RiskMDP, function: Callable[..., Any]) -> None:
        super().__init__(Places(problem), Requirement())
        self._function = function
        self._stage_argument = _stage_argument(function)
        self._states = user_states(problem)
        self._seconds_to_repeat = _SECONDS_TO_REPEAT
        stages = decision_stages(problem) if self._stage_argument else 1
        self._controls = np.full((stages, problem.n_states), -1, np.int32)
        # Episodes that terminated wait in a state that a reader added, which the user never sees.
        for state in np.flatnonzero(added_end_mask(problem)).tolist():
            self._controls[:, state] = problem.controls(state)[0]

    def decide(self, stage: int, place: Array, index: Array) -> Decisions:
        controls = self._controls[stage if self._stage_argument else 0]
        for state in np.unique(place[controls[place] < 0]).tolist():
            controls[state] = self._control(stage, state)
        return sure_decisions(admissible_pairs(self.problem, stage, place, controls[place]))

    def _control(self, stage: int, state: int) -> int:
        problem = self.problem
        answer = self._answer(stage, state)
        if (control := find_control(problem, answer)) is None:
            raise InputError(
                f"{_where(problem, stage, state)}, the rule gives {answer!r}, which is not a "
                f"control; the controls are {listed([*map(repr, user_controls(problem))])}"
            )
        self._require_one_answer(stage, state, answer, control)
        if self._stage_argument and is_endless(problem):
            self._require_one_stage(state, control)
        return control

    def _require_one_answer(self, stage: int, state: int, answer: Any, control: int) -> None:
        """Ask again. A rule that explores now and then shows it only if it is asked many times."""
        began = time.perf_counter()
        for repeat in range(_MOST_REPEATS):
            if repeat and time.perf_counter() - began > self._seconds_to_repeat:
                break
            again = self._answer(stage, state)
            if again is not answer and find_control(self.problem, again) != control:
                raise InputError(
                    f"{_where(self.problem, stage, state)}, the rule was asked twice and gave two "
                    "answers. A rule may have no memory and toss no coin: give the probabilities "
                    f"as a table [stage][state][control]; {PLAIN_ROLLOUTS}"
                )
        self._seconds_to_repeat -= time.perf_counter() - began

    def _answer(self, stage: int, state: int) -> Any:
        value = self._states[state]
        if isinstance(value, dict | list):  # A rule that changes it must not change the problem's.
            value = copy.deepcopy(value)
        try:
            if self._stage_argument == "keyword":
                return self._function(value, stage=stage)
            return self._function(value, stage) if self._stage_argument else self._function(value)
        except Exception as error:  # The user's code can raise anything.
            where = _where(self.problem, stage, state)
            raise InputError(f"{where}, the rule failed: {described(error)}") from error

    def _require_one_stage(self, state: int, control: int) -> None:
        for stage in _LATER_STAGES:
            other = control
            with contextlib.suppress(InputError):  # A rule that knows only stage 0 is fine.
                other = find_control(self.problem, self._answer(stage, state)) or 0
            if other != control:
                raise InputError(
                    f"in state {self.problem.state_labels[state]}, the rule differs between stage "
                    f"0 and stage {stage}, but a problem with no horizon counts no stages; give it "
                    "a horizon, or make the time a part of the state"
                )


def _stage_argument(function: Callable[..., Any]) -> str:
    """How a rule takes the stage: by "position", by "keyword", or not at all."""
    try:
        _, *others = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # It takes no argument, or is built in and does not say.
        return ""
    for position, parameter in enumerate(others):
        is_positional = parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
        if position == 0 and is_positional and parameter.default is parameter.empty:
            return "position"
        if parameter.name == "stage":
            return "position" if position == 0 and is_positional else "keyword"
    return ""


def memoryless_policy(problem: RiskMDP, policy: Any) -> MemoryPolicy:
    """A rule, a mapping from states to controls, a table, or an agent of the original system."""
    if isinstance(policy, Mapping):
        return _from_mapping(problem, policy)
    if isinstance(policy, TablePolicy | np.ndarray | list | tuple):
        table = _checked_table(problem, policy)
    elif hasattr(policy, "action_probabilities") or hasattr(policy, "predict"):
        table = _agents_table(problem, policy)
    elif callable(policy):
        return Rule(problem, policy)
    else:
        raise InputError(
            "a policy is a function rule(state) or rule(state, stage), a table of controls, an "
            f"agent with predict, or what solve_within returns; got {policy!r}"
        )
    return ControlTable(Places(problem), table, Requirement())


def admissible_pairs(problem: RiskMDP, stage: int, state: Array, control: Array) -> Array:
    """The pair of each (state, control). A control that is not allowed is never replaced."""
    pair = pairs_in(outcomes_of(problem), stage, state, control)
    if (pair < 0).any():
        first = np.argmax(pair < 0)
        allowed = [problem.control_labels[u] for u in problem.controls(int(state[first]), stage)]
        raise InputError(
            f"{_where(problem, stage, state[first])}, the policy takes the control "
            f"{problem.control_labels[control[first]]}, which is not allowed there; the controls "
            f"there are {listed(allowed)}"
        )
    return pair


def _where(problem: RiskMDP, stage: int, state: int) -> str:
    place = f"in state {problem.state_labels[state]}"
    return place if is_endless(problem) else f"{place} at stage {stage}"


def _from_mapping(problem: RiskMDP, controls: Mapping[Any, Any]) -> Rule:
    """It may have further states, as a rule for the whole system does beside a model from a log."""
    by_number = {find_state(problem, state): control for state, control in controls.items()}

    def look_up(state: Any) -> Any:
        if (number := find_state(problem, state)) in by_number:
            return by_number[number]
        try:
            return controls[state]  # It may have a default.
        except (KeyError, TypeError):
            raise LookupError("the mapping has no control for this state") from None

    return Rule(problem, look_up)


def _checked_table(problem: RiskMDP, given: Any) -> Array:
    shape = decision_stages(problem), problem.n_states
    if not isinstance(given, TablePolicy):
        if isinstance(given, list | tuple) and any(isinstance(entry, str) for entry in given):
            raise InputError(_ONLY_POSITIONS.format(last=problem.n_controls - 1))
        if float_array(given, "a table of controls").shape == shape[1:]:
            given = np.tile(given, (shape[0], 1))
        given = TablePolicy(given)
    table = given.table
    if table.shape not in (shape, (*shape, problem.n_controls)):
        raise InputError(
            f"a table holds controls [state] or [stage][state], {shape}, or probabilities "
            f"[stage][state][control], {(*shape, problem.n_controls)}; not {table.shape}"
        )
    if table.ndim == 2 and not 0 <= table.min() <= table.max() < problem.n_controls:
        raise InputError(_ONLY_POSITIONS.format(last=problem.n_controls - 1))
    return table


def _agents_table(problem: RiskMDP, agent: Any) -> Array:
    observed = getattr(agent, "observation_space", None)
    numbering = Numbering(problem, observed, getattr(agent, "action_space", None))
    if not hasattr(agent, "action_probabilities"):
        return table_of(agent, problem, numbering)
    states = np.flatnonzero(~(numbering.unnamed | end_mask(problem)))
    stages = decision_stages(problem)
    table = np.zeros((stages if numbering.has_stage else 1, problem.n_states, problem.n_controls))
    table[:, numbering.unnamed, 0] = 1
    first_action = getattr(getattr(agent, "action_space", None), "start", 0)
    columns = np.array(numbering.actions) - first_action
    for stage, rows in enumerate(table):
        batch = np.array([numbering.observation(state, stage) for state in states.tolist()])
        answer = agent.action_probabilities(normaliser_of(agent)(batch))
        weights = float_array(answer, "action probabilities")
        if weights.ndim != 2 or len(weights) != len(states) or weights.shape[1] <= columns.max():
            raise InputError("action_probabilities must return probabilities [batch, action]")
        rows[states] = weights[:, columns]
    return np.broadcast_to(table, (stages, *table.shape[1:]))
