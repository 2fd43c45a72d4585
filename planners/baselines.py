"""Reference policies that need no learning.

All but `RandomFeasible` are tables for `riskdp_gym/Plain-v0`, where their true nested risk shows.
"""

from typing import Any

import numpy as np

from riskdp_gym import InputError, RiskMDP, TablePolicy
from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.budgets.feasibility import TIE, TOLERANCE
from riskdp_gym.envs.interface import Interface
from riskdp_gym.evaluation.policy import pick_controls
from riskdp_gym.support.checks import Array, real_number

__all__ = ["RandomFeasible", "expectation_lp", "least_risk", "penalty", "unconstrained"]


def unconstrained(problem: RiskMDP) -> TablePolicy:
    """The cheapest policy; of several, the least risky."""
    return _table(problem, extremes_of(problem).cheapest_pair[:-1])


def least_risk(problem: RiskMDP) -> TablePolicy:
    """A policy of least nested risk from every stage and state."""
    return _table(problem, extremes_of(problem).safest_pair[:-1])


def penalty(
    problem: RiskMDP, budget: float | None = None, *, weight: float | None = None
) -> TablePolicy:
    """The policy of least expected cost + weight * risk cost.

    Given `budget`, the weight is the least that keeps the *expected* total risk cost within it.
    """
    if (budget is None) == (weight is None):
        raise InputError("give either budget or weight")
    if weight is not None:
        if not 0 <= real_number(weight, "weight") < np.inf:
            raise InputError(f"weight must be finite and not negative, not {weight}")
        return _table(problem, _penalised(problem, weight)[0])
    limit = real_number(budget, "budget") + TOLERANCE * abs(real_number(budget, "budget"))
    outcomes = problem._outcomes
    unit = max(np.ptp(outcomes.cost), np.ptp(problem.terminal_cost)) or 1.0
    unit /= max(np.ptp(outcomes.risk_cost), np.ptp(problem.terminal_risk_cost)) or 1.0
    pairs, total = _penalised(problem, 0.0)
    if total > limit:
        low, high = -40.0, 40.0  # powers of 2
        pairs, total = _penalised(problem, unit * 2**high)
        if total > limit:
            raise InputError(f"no weight brings the expected risk cost, {total:g}, within {budget}")
        for _ in range(40):
            middle = (low + high) / 2
            trial, total = _penalised(problem, unit * 2**middle)
            if total <= limit:
                high, pairs = middle, trial
            else:
                low = middle
    return _table(problem, pairs)


def expectation_lp(problem: RiskMDP, budget: float) -> TablePolicy:
    """The cheapest randomised policy whose *expected* total risk cost is within `budget`.

    It is the linear programme over how often each control is used at each stage and state.
    """
    from scipy import optimize, sparse

    outcomes, horizon, n_states = problem._outcomes, problem.horizon, problem.n_states
    state, pairs = outcomes.pair_states(), len(outcomes.pair_control)
    law = (outcomes.probability, outcomes.next_state, outcomes.outcome_start)
    arrives = sparse.csr_array(law, shape=(pairs, n_states), copy=True)
    leaves = sparse.csr_array((np.ones(pairs), (state, np.arange(pairs))), shape=(n_states, pairs))
    flow = sparse.kron(sparse.eye(horizon), leaves) - sparse.kron(
        sparse.eye(horizon, k=-1), arrives.T
    )

    def means(amount: Array, terminal: Array) -> tuple[Array, float]:
        table = np.tile(_pair_means(problem, amount), (horizon, 1))
        table[-1] += arrives @ terminal
        # The solver's tolerances are absolute.
        size = float(np.median(np.abs(table[table != 0]))) if table.any() else 1.0
        return table.ravel() / size, size

    risk_cost, size = means(outcomes.risk_cost, problem.terminal_risk_cost)
    result = optimize.linprog(
        means(outcomes.cost, problem.terminal_cost)[0],
        A_ub=sparse.csr_array(risk_cost[None]),
        b_ub=[min(real_number(budget, "budget") / size, 1e18)],
        A_eq=flow,
        b_eq=np.append(problem.initial_distribution, np.zeros((horizon - 1) * n_states)),
    )
    if not result.success:
        raise InputError(
            f"the linear programme has no solution at budget {budget}: {result.message}"
        )
    use = np.zeros((horizon, n_states, problem.n_controls))
    use[:, state, outcomes.pair_control] = result.x.reshape(horizon, pairs).clip(0)
    unvisited = np.nonzero(use.sum(axis=2) == 0)
    use[(*unvisited, least_risk(problem).table[unvisited])] = 1
    return TablePolicy(use / use.sum(axis=2, keepdims=True))


class RandomFeasible:
    """Draws uniformly from the feasible controls of `env`, which is a `ControlOnly` environment."""

    def __init__(self, env: Any, seed: int = 0) -> None:
        self._interface = Interface(env)
        if not self._interface.has_masks:
            raise InputError("RandomFeasible needs ControlOnly(env)")
        self._rng = np.random.default_rng(seed)
        self._mask_now = env.get_wrapper_attr("action_masks")

    def action_probabilities(self, observation: Any, action_masks: Array | None = None) -> Array:
        masks = self._mask_now() if action_masks is None else np.asarray(action_masks)
        return masks / masks.sum(axis=-1, keepdims=True)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Array | None = None,
    ) -> tuple[Array, None]:
        probabilities = self.action_probabilities(observation, action_masks)
        return pick_controls(probabilities, None if deterministic else self._rng), None


def _table(problem: RiskMDP, pairs: Array) -> TablePolicy:
    return TablePolicy(problem._outcomes.pair_control[pairs])


def _pair_means(problem: RiskMDP, amount: Array) -> Array:
    outcomes = problem._outcomes
    return np.add.reduceat(outcomes.probability * amount, outcomes.outcome_start[:-1])


def _penalised(problem: RiskMDP, weight: float) -> tuple[Array, float]:
    """The best pair [stage][state], and that policy's expected total risk cost."""
    outcomes = problem._outcomes
    state, first = outcomes.pair_states(), outcomes.pair_start[:-1]
    cost, risk_cost, chosen = problem.terminal_cost, problem.terminal_risk_cost, []
    for _ in range(problem.horizon):
        costs = _pair_means(problem, outcomes.cost + cost[outcomes.next_state])
        risk_costs = _pair_means(problem, outcomes.risk_cost + risk_cost[outcomes.next_state])
        value = costs + weight * risk_costs
        worse = value - np.minimum.reduceat(value, first)[state] > TIE * np.abs(value)
        chosen.append(np.lexsort((costs, risk_costs, worse, state))[first])
        cost, risk_cost = costs[chosen[-1]], risk_costs[chosen[-1]]
    return np.array(chosen[::-1]), float(problem.initial_distribution @ risk_cost)
