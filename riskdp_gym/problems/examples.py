"""The paper's example, and random problems."""

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.model import RiskMDP
from riskdp_gym.problems.registry import built_in
from riskdp_gym.risk.schedule import Risk
from riskdp_gym.support.checks import require_memory, whole_number


@built_in
def paper(horizon: int = 3, risk: Risk = "semideviation:0.2") -> RiskMDP:
    """The example of Chow and Pavone (section IV), numbered from 0 where the paper counts from 1.
    In each of three states, control 0 is cheaper and control 1 is safer.
    """
    transitions = [
        [[0.2, 0.5, 0.3], [0.4, 0.3, 0.3], [0.3, 0.3, 0.4]],
        [[0.3, 0.5, 0.2], [0.2, 0.3, 0.5], [0.3, 0.4, 0.3]],
    ]
    cost = [[1, 3], [2, 4], [5, 6]]
    risk_cost = [[0.5, 0.4], [0.6, 0.3], [0.5, 0.1]]
    return RiskMDP.from_arrays(transitions, cost, risk_cost, horizon=horizon, risk=risk)


@built_in
def random(
    states: int = 50,
    controls: int = 4,
    outcomes: int = 3,
    seed: int = 0,
    horizon: int = 20,
    risk: Risk = "semideviation:0.5",
) -> RiskMDP:
    """A seeded test problem. Each control leads to distinct random states with Dirichlet(2)
    probabilities. Its cost c is uniform on [0, 1], and its risk cost is 0.7 (1 - c) plus
    0.3 times a uniform number, so cheap controls tend to be risky.
    """
    pairs = whole_number(states, "states") * whole_number(controls, "controls")
    if whole_number(outcomes, "outcomes") > states:
        raise InputError(f"{outcomes} outcomes need at least as many states, not {states}")
    require_memory(300.0 * pairs * outcomes, f"a problem of {pairs:,} pairs", "states")
    rng = np.random.default_rng(whole_number(seed, "seed", least=0))
    next_state = np.concatenate([rng.choice(states, outcomes, replace=False) for _ in range(pairs)])
    probability = rng.dirichlet(np.full(outcomes, 2.0), pairs).ravel()
    cost = rng.random(pairs)
    risk_cost = 0.7 * (1 - cost) + 0.3 * rng.random(pairs)
    pair = np.repeat(np.arange(pairs), outcomes)
    columns = (*np.divmod(pair, controls), next_state, probability, cost[pair], risk_cost[pair])
    return RiskMDP(columns, horizon=horizon, risk=risk)
