"""The one place that gives a stage's data to the rest of the project, in Python and in kernels."""

from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.model import RiskMDP
from riskdp_gym.model.explored import require_explored
from riskdp_gym.model.frozen import per_problem
from riskdp_gym.model.horizon import next_stage
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.risk.base import native_measure
from riskdp_gym.risk.native import NativeMeasure
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import inlined


class Dynamics(NamedTuple):
    """The outcomes, the discounts, and a table of the measures with a row for each."""

    outcomes: Outcomes
    discount: float
    risk_discount: float
    stage_step: int  # from a stage to the next: 1, or 0 with no horizon
    measure_index: Array
    formulas: Array  # address, number of parameters
    numbers: Array  # least density, most density, parameters


def outcomes_of(problem: RiskMDP) -> Outcomes:
    """The outcomes of all stages. Their `at(stage)` gives those of one.

    A step into an end state includes that state's terminal costs.
    """
    return problem._settled.outcomes


def steps_of(problem: RiskMDP) -> Outcomes:
    """The same outcomes with each step's own costs alone, as the user gave them."""
    return problem._settled.steps


def counts_of(problem: RiskMDP) -> Array | None:
    """How often each of `outcomes_of(problem)` was observed, or None if they were not counted.

    A pair that was not estimated, as in an end state or an unexplored one, has only zeros.
    """
    if problem._parts.estimate is None:
        return None
    steps, state = problem._settled.steps, problem._settled.steps.pair_states()
    pair = np.arange(len(state))
    if len(steps.pair_start) == 1:  # with no horizon, some pairs may have been removed
        pair = problem._parts.data.outcomes.find_pairs(0, state, steps.pair_control)
    totals = problem._parts.estimate.totals[pair] * ~resting_mask(problem)[state]
    shares = np.repeat(totals, np.diff(steps.outcome_start)) * steps.probability
    return np.rint(shares).astype(np.int64)


def is_counted(problem: RiskMDP) -> bool:
    return problem._parts.estimate is not None


def noisy_columns(problem: RiskMDP) -> tuple[str, ...]:
    """Those whose observed values were pooled or put into bins, as `Estimate` describes."""
    return () if problem._parts.estimate is None else problem._parts.estimate.noisy


def has_pooled_costs(problem: RiskMDP) -> bool:
    return bool({"cost", "reward"} & set(noisy_columns(problem)))


def has_binned_risk_costs(problem: RiskMDP) -> bool:
    return bool({"risk_cost", "reward"} & set(noisy_columns(problem)))


def outcomes_within(problem: RiskMDP, horizon: float) -> Outcomes:
    """The outcomes that were given for another horizon, with no regard to end states."""
    require_known_from(problem, problem.start_states, horizon)
    return problem._parts.data.within(horizon)


def require_known_from(
    problem: RiskMDP, starts: Any, horizon: float | None = None, stage: int = 0
) -> None:
    """Refuse starts from which a problem from a function was not explored far enough."""
    if (is_known := problem._parts.data.is_known) is not None:
        steps = problem._settled.steps if horizon is None else problem._parts.data.within(horizon)
        stages, states = horizon or problem.horizon, problem.state_labels
        require_explored(steps, is_known, starts, problem._settled.is_end, stages, states, stage)


def is_partial(problem: RiskMDP) -> bool:
    """Whether some states were not explored, at some stages or at all."""
    return problem._parts.data.is_known is not None


def end_mask(problem: RiskMDP) -> Array:
    """[state]: whether it is an end state."""
    return problem._settled.is_end


def trap_mask(problem: RiskMDP) -> Array:
    """[state]: with no horizon and no discount, whether no policy from there is sure to end."""
    return problem._settled.is_trap


def resting_mask(problem: RiskMDP) -> Array:
    """[state]: an end state or a trap, from which nothing more counts."""
    return problem._settled.is_end | problem._settled.is_trap


def horizon_costs(problem: RiskMDP) -> Array:
    """[cost or risk cost, state]: what is left to pay at the horizon. An end state has paid."""
    return problem._settled.horizon_costs


def varies_by_stage(problem: RiskMDP) -> bool:
    """Whether any stages differ in their outcomes, within the horizon or after it."""
    return problem._parts.data.varies


def measures_of(problem: RiskMDP) -> tuple[Any, ...]:
    """The distinct risk measures."""
    return problem._parts.schedule.measures


def is_expectation(problem: RiskMDP) -> bool:
    return problem._parts.schedule.is_expectation


@per_problem
def dynamics_of(problem: RiskMDP) -> Dynamics:
    measures = [native_measure(measure) for measure in problem._parts.schedule.measures]
    formulas = np.array([(m.address, len(m.parameters)) for m in measures], dtype=np.int64)
    numbers = np.zeros((len(measures), 2 + formulas[:, 1].max()))
    for row, m in zip(numbers, measures, strict=True):
        row[: 2 + len(m.parameters)] = [m.least_density, m.most_density, *m.parameters]
    time = problem.discount, problem.risk_discount, next_stage(problem, 0)
    return Dynamics(outcomes_of(problem), *time, problem._parts.schedule.index, formulas, numbers)


@inlined
def measure_at(dynamics: Dynamics, stage: int, state: int) -> NativeMeasure:
    stages, states = dynamics.measure_index.shape
    row = dynamics.measure_index[min(stage, stages - 1), min(state, states - 1)]
    address, numbers = dynamics.formulas[row, 0], dynamics.numbers[row]
    parameters = numbers[2 : 2 + dynamics.formulas[row, 1]]
    return NativeMeasure(address, parameters, numbers[0], numbers[1])


@inlined
def pair_span(outcomes: Outcomes, stage: int, state: int) -> tuple[int, int]:
    """The first of a state's pairs at a stage, and the end of them."""
    table = outcomes.stage_table[min(stage, len(outcomes.stage_table) - 1)]
    return outcomes.pair_start[table, state], outcomes.pair_start[table, state + 1]


@inlined
def outcome_span(outcomes: Outcomes, pair: int) -> tuple[int, int]:
    """A pair's first outcome, and how many it has."""
    first = outcomes.outcome_start[pair]
    return first, outcomes.outcome_start[pair + 1] - first


@inlined
def find_pair(outcomes: Outcomes, stage: int, state: int, control: int) -> int:
    """The pair of (state, control), or -1 if the control is not admissible."""
    first, end = pair_span(outcomes, stage, state)
    pair = count_up_to(outcomes.pair_control, first, end, control) - 1
    return pair if pair >= first and outcomes.pair_control[pair] == control else -1


@inlined
def count_up_to(ascending: Array, first: int, end: int, value: float) -> int:
    """The first position in first:end whose entry is above `value`, or `end`."""
    while first < end:
        middle = (first + end) >> 1
        if ascending[middle] <= value:
            first = middle + 1
        else:
            end = middle
    return first


@inlined
def draw(probability: Array, first: int, count: int, uniform: float) -> int:
    """Which of `count` probabilities, from `first` on, a uniform number in [0, 1) falls in."""
    for j in range(count - 1):
        uniform -= probability[first + j]
        if uniform < 0:
            return j
    return count - 1


def draw_starts(problem: RiskMDP, rng: np.random.Generator, count: int) -> Array:
    """Positions in `problem.start_states`, drawn from the start distribution."""
    return _start_thresholds(problem).searchsorted(rng.random(count), side="right")


@per_problem
def _start_thresholds(problem: RiskMDP) -> Array:
    return np.cumsum(problem.initial_distribution[problem.start_states])[:-1]
