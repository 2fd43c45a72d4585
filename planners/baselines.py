"""Reference policies that need no learning.

All but `RandomFeasible` are tables for `riskdp_gym/Plain-v0`, where their true nested risk shows.
"""

import math
from typing import Any

import numpy as np

from riskdp_gym import InputError, RiskMDP, TablePolicy
from riskdp_gym.budgets.expected import least_expected
from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.budgets.feasibility import TIE, TOLERANCE
from riskdp_gym.envs.interface import Interface
from riskdp_gym.evaluation.policies.tables import pick_controls
from riskdp_gym.model.dynamics import horizon_costs, outcomes_of, resting_mask
from riskdp_gym.model.horizon import decision_stages, is_endless
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array, real_number

__all__ = ["RandomFeasible", "expectation_lp", "least_risk", "penalty", "unconstrained"]


def unconstrained(problem: RiskMDP) -> TablePolicy:
    """The cheapest policy; of several, the least risky.

    Args:
        problem: what to solve.

    Returns:
        A table of controls, which ignores any budget.
    """
    return _table(problem, extremes_of(problem).cheapest_pair[: decision_stages(problem)])


def least_risk(problem: RiskMDP) -> TablePolicy:
    """A policy of least nested risk from every stage and state.

    Args:
        problem: what to solve.

    Returns:
        A table of controls.
    """
    return _table(problem, extremes_of(problem).safest_pair[: decision_stages(problem)])


def penalty(
    problem: RiskMDP, budget: float | None = None, *, weight: float | None = None
) -> TablePolicy:
    """The policy of least expected cost + weight * risk cost, each with its own discount.

    Args:
        problem: what to solve.
        budget: use the least weight that keeps the *expected* total risk cost within this. The
            nested risk may still be above it.
        weight: the price of a unit of risk cost, in place of `budget`.

    Returns:
        A table of controls.

    Raises:
        InputError: both or neither of `budget` and `weight` are given, `weight` is negative or
            infinite, or no weight meets `budget`. Or there is no horizon, and the two discounts
            differ.
    """
    if (budget is None) == (weight is None):
        raise InputError("give either budget or weight")
    _require_one_discount(problem, "penalty")
    if weight is not None:
        if not 0 <= real_number(weight, "weight") < np.inf:
            raise InputError(f"weight must be finite and not negative, not {weight}")
        return _table(problem, _penalised(problem, weight)[0])
    limit = real_number(budget, "budget") + TOLERANCE * abs(real_number(budget, "budget"))
    outcomes = outcomes_of(problem)
    unit = max(np.ptp(outcomes.cost), np.ptp(problem.terminal_cost)) or 1.0
    unit /= max(np.ptp(outcomes.risk_cost), np.ptp(problem.terminal_risk_cost)) or 1.0
    pairs, total = _penalised(problem, 0.0)
    if total > limit:
        low, high = -40.0, 40.0  # powers of 2
        pairs, total = _penalised(problem, unit * math.pow(2, high))
        if total > limit:
            raise InputError(f"no weight brings the expected risk cost, {total:g}, within {budget}")
        for _ in range(40):
            middle = (low + high) / 2
            trial, total = _penalised(problem, unit * math.pow(2, middle))
            if total <= limit:
                high, pairs = middle, trial
            else:
                low = middle
    return _table(problem, pairs)


def expectation_lp(problem: RiskMDP, budget: float) -> TablePolicy:
    """The cheapest randomised policy whose *expected* total risk cost is within `budget`.

    It is the linear programme over how often each control is used at each stage and state.

    Args:
        problem: what to solve.
        budget: the limit on that expectation. The nested risk may still be above it.

    Returns:
        A table of probabilities.

    Raises:
        InputError: no policy meets `budget`. Or there is no horizon, and the two discounts differ.
    """
    from scipy import optimize, sparse

    _require_one_discount(problem, "expectation-lp")
    outcomes, horizon, n_states = outcomes_of(problem), decision_stages(problem), problem.n_states
    # A variable for each stage and each of its pairs.
    spans = [outcomes.pairs_at(stage) for stage in range(horizon)]
    pair = np.concatenate([np.arange(span[0], span[-1]) for span in spans])
    stage = np.repeat(np.arange(horizon), [span[-1] - span[0] for span in spans])
    state, variable = outcomes.pair_states()[pair], np.arange(len(pair))
    law = (outcomes.probability, outcomes.next_state, outcomes.outcome_start)
    arrives = sparse.csr_array(law, shape=(len(outcomes.pair_control), n_states), copy=True)[pair]
    moves, nodes = arrives.tocoo(), np.arange((horizon + 1) * n_states).reshape(-1, n_states)
    # With no horizon a variable sums all stages, so the discount is in the flow.
    step, carried = (0, problem.discount) if is_endless(problem) else (1, 1.0)
    row = np.append(nodes[stage, state], nodes[stage[moves.row] + step, moves.col])
    goes_on = ~(resting_mask(problem)[state] & is_endless(problem))
    amounts = np.append(np.ones(len(pair)), -carried * moves.data * goes_on[moves.row])
    entries = amounts, (row, np.append(variable, moves.row))
    flow = sparse.csr_array(entries, shape=(nodes.size, len(pair)))[:-n_states]

    def means(amount: Array, terminal: Array, discount: float) -> tuple[Array, float]:
        table = outcomes.pair_means(amount)[pair]
        at_horizon = outcomes.pair_means(terminal[outcomes.next_state])[pair]
        table += np.where(stage == problem.horizon - 1, discount * at_horizon, 0)
        # The solver's tolerances are absolute.
        size = float(np.median(np.abs(table[table != 0]))) if table.any() else 1.0
        return table * portable.power(discount, stage) / size, size

    last_cost, last_risk_cost = horizon_costs(problem)
    risk_cost, size = means(outcomes.risk_cost, last_risk_cost, problem.risk_discount)
    result = optimize.linprog(
        means(outcomes.cost, last_cost, problem.discount)[0],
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
    use[stage, state, outcomes.pair_control[pair]] = result.x.clip(0)
    unvisited = np.nonzero(use.sum(axis=2) == 0)
    use[(*unvisited, least_risk(problem).table[unvisited])] = 1
    return TablePolicy(use / use.sum(axis=2, keepdims=True))


class RandomFeasible:
    """A policy that draws uniformly from the feasible controls.

    Args:
        env: an environment wrapped in `ControlOnly`.
        seed: for the draws.

    Raises:
        InputError: `env` is not one of ours, or has no `action_masks`.
    """

    def __init__(self, env: Any, seed: int = 0) -> None:
        self._interface = Interface(env)
        if not self._interface.has_masks:
            raise InputError("RandomFeasible needs ControlOnly(env)")
        self._rng = np.random.default_rng(seed)
        self._mask_now = env.get_wrapper_attr("action_masks")

    def action_probabilities(self, observation: Any, action_masks: Array | None = None) -> Array:
        """The chance of each control.

        Args:
            observation: not used.
            action_masks: 1 for each feasible control, or a batch of such rows. By default, the
                environment's present mask.

        Returns:
            Probabilities in the shape of the masks.
        """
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
        """Choose a control, with stable-baselines3's signature.

        Args:
            observation, state, episode_start: not used.
            deterministic: take the first feasible control.
            action_masks: as for `action_probabilities`.

        Returns:
            The control or controls, and None.
        """
        probabilities = self.action_probabilities(observation, action_masks)
        return pick_controls(probabilities, None if deterministic else self._rng), None


def _require_one_discount(problem: RiskMDP, name: str) -> None:
    if is_endless(problem) and problem.discount != problem.risk_discount:
        raise InputError(
            f"with no horizon, {name} needs equal discounts, since its best policy would otherwise "
            f"change with the stage; they are {problem.discount:g} and {problem.risk_discount:g}"
        )


def _table(problem: RiskMDP, pairs: Array) -> TablePolicy:
    return TablePolicy(outcomes_of(problem).pair_control[pairs])


def _penalised(problem: RiskMDP, weight: float) -> tuple[Array, float]:
    """The best pair [stage][state], and that policy's expected total risk cost."""
    g, h, everything = problem.discount, problem.risk_discount, outcomes_of(problem)
    if is_endless(problem):
        mixed = least_expected(problem, everything.cost + weight * everything.risk_cost, g)
        safest = least_expected(problem, everything.risk_cost, h, mixed)
        pair = least_expected(problem, everything.cost, g, safest).pair
        return pair[None], float(portable.dot(problem.initial_distribution, safest.value))
    (cost, risk_cost), chosen = horizon_costs(problem), []
    for stage in reversed(range(decision_stages(problem))):
        outcomes = everything.at(stage)
        state, first = outcomes.pair_states(), outcomes.pairs_at(0)[:-1]
        costs = outcomes.pair_means(outcomes.cost + g * cost[outcomes.next_state])
        risk_costs = outcomes.pair_means(outcomes.risk_cost + h * risk_cost[outcomes.next_state])
        # Both are in the money of this stage, so the weight moves by h / g at each.
        drift = math.exp(np.clip(stage * math.log(h / g), -300, 300))
        value = costs + weight * drift * risk_costs
        worse = value - np.minimum.reduceat(value, first)[state] > TIE * np.abs(value)
        best = np.lexsort((costs, risk_costs, worse, state))[first]
        chosen.append(everything.pairs_at(stage)[0] + best)
        cost, risk_cost = costs[best], risk_costs[best]
    return np.array(chosen[::-1]), float(portable.dot(problem.initial_distribution, risk_cost))
