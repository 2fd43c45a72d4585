"""From a user's functions to a problem."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError, OutcomeError
from riskdp_gym.io.functions.calls import Fault, amount, blamed, shown
from riskdp_gym.io.functions.exploring import Explorer
from riskdp_gym.io.functions.numbering import Numbering
from riskdp_gym.io.functions.variables import variables_of
from riskdp_gym.model import OutcomeRows, RiskMDP
from riskdp_gym.model.ends import end_numbers
from riskdp_gym.model.rounding_errors import Representatives
from riskdp_gym.model.settings import discount_factor, horizon_of
from riskdp_gym.model.values import OwnValues, Values, fields_of, key_of
from riskdp_gym.risk import parse_risk
from riskdp_gym.risk.schedule import Risk
from riskdp_gym.support.checks import Array, listed, real_number, require_known
from riskdp_gym.support.notes import note
from riskdp_gym.support.progress import Progress


class _NotGiven:
    """None could be a state."""

    def __repr__(self) -> str:
        return "..."


_NOT_GIVEN: Any = _NotGiven()


def from_function(
    step: Callable[..., Iterable[Any]],
    start: Any = _NOT_GIVEN,
    controls: Iterable[Any] | Callable[..., Iterable[Any]] = (),
    horizon: float = 12,
    risk: Risk = "expectation",
    ends: Any = None,
    terminal: Callable[[Any], Any] | None = None,
    *,
    starts: Any = None,
    max_states: int | None = None,
    **options: Any,
) -> RiskMDP:
    """Build a problem by exploring what can happen from its start.

    A state or a control is a named tuple, a dataclass, a dict or anything hashable. The fields of
    the states become `problem.variables`; a plain value is the variable `state`, and a plain tuple
    has `state_0`, `state_1` and so on. Only what an episode can reach is explored, so `replace`
    refuses a longer horizon or another start if that would need more. States that differ only by
    rounding, such as 0.1 and 0.10000000000000003, are taken as one, with a note.

    Args:
        step: `step(state, control)` or `step(state, control, stage)` yields outcomes
            (probability, next state, cost, risk cost). One may end with a dict of extra costs;
            those that it leaves out are 0. An infinite cost forbids the control.
        start: the first state. It gets the number 0.
        controls: a list, or a function of the state (and perhaps the stage) that gives one.
        horizon, risk: as for `RiskMDP`.
        ends: the end states, as a list or as a function that says whether a state is one.
        terminal: a function that gives any state's terminal cost, or its (cost, risk cost).
        starts: in place of `start`, pairs (probability, state), or a dict from states to their
            probabilities.
        max_states: the most states to explore. By default that is 100,000, and with no horizon
            the search also stops if a variable still grows after 500,000 outcomes.
        **options: `discount`, `risk_discount` and `end_states`, as for `RiskMDP`.

    Returns:
        The problem. Its `state_values` and `control_values` are your own objects.

    Raises:
        InputError: a function raised an error, which is then the cause, or gave something wrong.
            The message names the state, the control and the stage.
        TooLargeError: there are too many states. The message names the variable that grows.

    Examples:
        >>> def step(stock, order):
        ...     for demand in (0, 1):
        ...         yield 0.5, min(max(stock + order - demand, 0), 2), order, demand > stock + order
        >>> rg.from_function(step, start=1, controls=[0, 1], horizon=5)
        RiskMDP(3 states, 2 controls, horizon 5, risk expectation)
    """
    horizon = horizon_of(horizon)
    _check_early(risk, terminal, options)
    listed_ends = None if ends is None or callable(ends) else _ListedEnds(ends)
    explorer = Explorer(step, controls, listed_ends or ends)
    if explorer.by_stage and horizon == math.inf:
        raise InputError(
            "with no horizon the data must be the same at every stage, and step or controls takes "
            "the stage; give a finite horizon, or make the stage within the cycle part of the state"
        )
    law = _start_law(start, starts, explorer.states)
    if twins := explorer.run(horizon, max_states):
        law = _start_again(explorer, law, listed_ends)
        explorer.run(horizon, max_states)
        note(
            f"the states {shown(twins[0])} and {shown(twins[1])} differ only by rounding. All "
            "such states were taken as one, with their numbers as they would be written"
        )
    if all(explorer.is_end[: len(law)]):
        raise InputError("the start is an end state, so an episode would have no step")
    if listed_ends:
        listed_ends.note_unmet()
    with Progress("Putting the problem together"):
        start_law = np.pad(law, (0, len(explorer.states) - len(law)))
        options |= {"horizon": horizon, "risk": risk, "initial_state": start_law}
        return _problem(explorer, terminal, callable(controls), options)


def _check_early(risk: Any, terminal: Any, options: dict[str, Any]) -> None:
    """So that a slip does not show only after a long search."""
    require_known(options, ("discount", "risk_discount", "end_states"), "from_function")
    for name in ("discount", "risk_discount"):
        if options.get(name) is not None:
            discount_factor(options[name], name)
    if isinstance(risk, str):
        parse_risk(risk)
    if terminal is not None and not callable(terminal):
        raise InputError(f"terminal must be a function of the state, not {shown(terminal)}")


def _start_law(start: Any, starts: Any, states: Numbering) -> Array:
    """Number the starts, and give their probabilities."""
    if (start is _NOT_GIVEN) == (starts is None):
        raise InputError("give either start, one state, or starts, pairs (probability, state)")
    if starts is None:
        starts = [(1.0, start)]
    elif isinstance(starts, Mapping):
        starts = [(probability, state) for state, probability in starts.items()]
    numbers, weights = [], []
    for pair in starts if isinstance(starts, Iterable) else [starts]:
        if type(pair) not in (tuple, list) or len(pair) != 2:
            raise InputError(f"starts must be pairs (probability, state), not {shown(pair)}")
        probability = real_number(pair[0], "in starts, the probability before each state")
        if not 0 <= probability <= 1:
            raise InputError(f"starts must be pairs (probability, state), not {shown(pair)}")
        if probability > 0:
            numbers.append(states.number(pair[1]))
            weights.append(probability)
    if not numbers:
        raise InputError("starts has no state with a probability above 0")
    return np.bincount(numbers, weights)


def _start_again(explorer: Explorer, law: Array, listed_ends: "_ListedEnds | None") -> Array:
    """Have the explorer merge states that differ by rounding. Gives the starts' probabilities.

    Merging is not done from the first, since it changes the numbers that `step` is given. A
    function that keeps to a grid of its own, such as `np.linspace` gives, needs them unchanged.
    """
    starts = explorer.states.values[: len(law)]
    representatives = Representatives(explorer.states.values)
    explorer.start_again(representatives)
    numbers = [explorer.states.number(start) for start in starts]
    if listed_ends:
        listed_ends.use(representatives)
    return np.bincount(numbers, law)


class _ListedEnds:
    def __init__(self, ends: Any) -> None:
        is_one = isinstance(ends, str) or fields_of(ends) or not isinstance(ends, Iterable)
        checked = Numbering("end state")
        for end in [ends] if is_one else ends:
            checked.number(end)
        self._given = {key_of(end): end for end in checked.values}
        self._met: set[Any] = set()

    def __call__(self, state: Any) -> bool:
        if is_end := (key := key_of(state)) in self._given:
            self._met.add(key)
        return is_end

    def use(self, representatives: Representatives) -> None:
        self._given = {key_of(representatives.add(end)): end for end in self._given.values()}
        self._met.clear()

    def note_unmet(self) -> None:
        """Some may lie beyond the horizon. But a name, or all of them, suggests a slip."""
        unmet = [end for key, end in self._given.items() if key not in self._met]
        if doubts := [shown(end) for end in unmet if isinstance(end, str) or not self._met]:
            note(f"ends lists the state {listed(doubts, 5)}, which no episode can reach")


def _problem(explorer: Explorer, terminal: Any, may_sort: bool, options: dict[str, Any]) -> RiskMDP:
    staged, extras = explorer.rows()
    states, controls = explorer.states.values, explorer.controls.values
    labels, met = explorer.states.labels(), OutcomeRows(*staged.rows)
    order = list(range(len(controls)))
    if may_sort and all(isinstance(control, numbers.Real) for control in controls):
        order.sort(key=controls.__getitem__)  # the order in which they were met means nothing
    values = Values(tuple(states), tuple(controls[u] for u in order))
    staged = staged._replace(
        rows=met._replace(control=np.argsort(order)[met.control]),
        values=OwnValues(values, "function"),
    )
    control_labels = explorer.controls.labels()
    named_ends = end_numbers(options.pop("end_states", None), labels)
    costs, risk_costs = _terminal_amounts(explorer, terminal)
    try:
        return RiskMDP(
            staged,
            state_labels=labels,
            control_labels=[control_labels[u] for u in order],
            end_states=np.union1d(np.flatnonzero(explorer.is_end), named_ends),
            terminal_cost=costs,
            terminal_risk_cost=risk_costs,
            variables=variables_of(states),
            extra_costs=extras,
            **options,
        )
    except OutcomeError as error:  # its row means nothing to the user
        raise InputError(f"in what step gave for {error}") from None


def _terminal_amounts(explorer: Explorer, terminal: Any) -> Array:
    """[cost or risk cost, state]. Every state has them, since the horizon may be shortened."""
    amounts = np.zeros((2, len(explorer.states)))
    for state in range(len(explorer.states) if terminal is not None else 0):
        try:
            given = terminal(explorer.states.lend(state))
            pair = given if isinstance(given, tuple | list) else (given, 0.0)
            if len(pair) != 2:
                raise Fault(f"gave {shown(given)}, and not a cost or (cost, risk cost)")
            amounts[:, state] = amount(pair[0], "cost"), amount(pair[1], "risk cost")
        except Exception as error:
            blame = blamed(error, "terminal", explorer.place(state))
            raise blame from blame.__cause__
    return amounts
