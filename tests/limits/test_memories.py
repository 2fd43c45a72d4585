"""Along any one episode, a memory's charges err only to the side that it was rounded to."""

import math
from fractions import Fraction

import numpy as np
import pytest

from riskdp_gym.limits.listed import listed_memory
from riskdp_gym.limits.memory import Headroom, memory_of
from riskdp_gym.limits.text import parse_limit
from riskdp_gym.model.dynamics import outcomes_of
from tests.limits.extreme import TIE, Demand, Row, draw_tiny


def draw_path(rng, tiny, problem):
    """The (state, outcome) of each step, the last state, and the episode in exact fractions."""
    outcomes, state = outcomes_of(problem), 0
    steps, rows = [], []
    while not tiny.is_over(len(steps), state):
        control = int(rng.integers(len(tiny.table[state])))
        listed = problem.outcomes(state, control)
        slot = int(rng.integers(len(listed.cost)))
        pair = outcomes.pairs_at(0)[state] + control
        steps.append((state, outcomes.outcome_start[pair] + slot))
        state = int(listed.next_state[slot])
        rows.append(Row(1.0, state, 0.0, float(listed.risk_cost[slot])))
    episodes = [tiny.last(state)]
    for (before, _), row in zip(reversed(steps), reversed(rows), strict=True):
        episodes = tiny.before(before, row, episodes)
    return steps, state, episodes[0]


def charged(memory, steps, last, has_ended):
    """[threshold]: the discounted total of the charges."""
    thresholds = memory.thresholds()

    def everywhere(value):
        return np.full(len(thresholds), value)

    level, total = memory.start(everywhere(0), thresholds)
    for stage, (state, outcome) in enumerate(steps):
        now = stage if memory.problem.horizon < math.inf else 0
        level, charge = memory.step(now, everywhere(state), level, everywhere(outcome))
        total = total + memory.discount**stage * charge
    if has_ended:  # An end state keeps no memory.
        level = everywhere(0)
    return total + memory.discount ** len(steps) * memory.finish(everywhere(last), level)


def memories_for(problem, demand, levels):
    """Each with whether it may err against the policy, and whether in its favour."""
    memory = memory_of(problem, parse_limit(str(demand)))
    assert isinstance(memory, Headroom)
    units = [memory.unit_for(levels)]
    if memory.exact_unit and memory.reach / memory.exact_unit < 1e4:
        units.append(memory.exact_unit)
    for unit in units:
        for against in (True, False):
            rounded = memory.rounded(unit, against)
            yield rounded, against and not rounded.is_exact, not against and not rounded.is_exact
    if problem.horizon < 10 and (listed := listed_memory(problem, memory.limit)):
        yield listed, False, False


def check_episode(seed):
    rng = np.random.default_rng(seed)
    tiny = draw_tiny(rng)._replace(starts={0: 1.0})
    if tiny.horizon < math.inf:
        tiny = tiny._replace(horizon=int(rng.choice([1, 3, 8, 60])))
    problem = tiny.problem()
    steps, last, episode = draw_path(rng, tiny, problem)
    change = rng.choice([0, 0, 0, 1e-13, -1e-13, 1e-11, -1e-11, 0.1, -0.1])
    level = float(rng.choice([float(episode.total) * (1 + change), 0.0], p=[0.8, 0.2]))
    sign, relation = int(rng.choice([1, -1])), str(rng.choice(["<", "<=", ">", ">="]))
    demands = [Demand("cvar", sign, float(episode.total), tail=0.25)]
    if tiny.horizon < math.inf or tiny.discount == 1:
        demands.append(Demand("total", sign, float(rng.choice([0.1, 0.9])), 1.0, relation, level))
    for demand in demands:
        # An episode that is sure to occur has its own total for a CVaR.
        truth = sign * (episode.total if demand.kind == "cvar" else demand.is_met(episode))
        error = TIE * episode.size / Fraction(demand.tail) if demand.kind == "cvar" else 0
        for memory, errs_up, errs_down in memories_for(problem, demand, rng.choice([8, 64, 1000])):
            value = Fraction(charged(memory, steps, last, last in tiny.ends).min())
            assert errs_down or value >= truth - error, str(demand)
            # Thresholds far below the mean are left out, though one episode's total may be there.
            if demand.kind == "total" or memory.thresholds()[0] == 0:
                assert errs_up or value <= truth + error, str(demand)


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_charges_err_only_to_their_side(first):
    for seed in range(first, first + 100):
        check_episode(seed)
