"""A program that prints, as JSON, a digest of each of several plans and bounds.

The problems are small, but between them they reach the priced search of the expectation, the
search for dents, fixed points with no horizon, and sums over many start states.
"""

import hashlib
import json
import math

import gymnasium as gym
import numpy as np

import planners
import riskdp_gym as rg

QUIET = {"progress": False, "threads": 1}
DISCOUNTED = {"horizon": 7, "discount": 0.93, "risk_discount": 0.87}
ENDLESS = {"horizon": math.inf, "discount": 0.7, "risk_discount": 0.6}


def digest(arrays):
    data = b"".join(np.asarray(array, np.float64).tobytes() for array in arrays)
    return hashlib.sha256(data).hexdigest()[:16]


def random_problem(risk, states=6, **settings):
    return rg.load_problem("random", states=states, controls=3, risk=risk, **settings)


def binding_budget(problem):
    least, enough = rg.budget_range(problem)
    return least + 0.35 * (enough - least)


def plan_arrays(plan):
    budgets = [plan.grid.budgets(state) for state in range(plan.problem.n_states)]
    return [*budgets, plan._cost, plan._action]


def bound_arrays(bound):
    state = bound.problem.start_states[0]
    budgets = np.linspace(*rg.budget_range(bound.problem), 9)
    return [[bound.value(state, budget) for budget in budgets]]


def certificate_arrays(problem, target, budget=None):
    found = planners.solve_to_gap(problem, target, budget, **QUIET)
    return [*plan_arrays(found.plan), *bound_arrays(found.bound), found.gap]


def solution_arrays(problem, limits, randomised):
    found = planners.solve_within(problem, limits, 0.05, randomised, progress=False)
    return [found.cost, found.lower_bound, found.values, found.prices]


def shield_arrays():
    def fell_in_a_hole(state, action, reached, reward, terminated):
        return terminated and not reward

    env = gym.make("FrozenLake-v1")
    problem = rg.from_gymnasium(env, horizon=20, risk="expectation", risk_cost=fell_in_a_hole)
    shield = planners.Shield(env, problem, budget=0.1, agent=lambda state: 1)
    return [shield.cost, shield.risk, shield.changes, shield._plan.lists.budget]


def cases():
    """Yields the name of each case, and the arrays that must not depend on the processor."""
    pump = rg.load_problem("pump")
    yield "pump, one budget", certificate_arrays(pump, 0.01, binding_budget(pump))
    yield "battery, frontier", certificate_arrays(rg.load_problem("battery"), 0.03)

    for risk in ("expectation", "worst", "mean-cvar:0.5:0.2", "semideviation:0.8:3", "evar:0.4"):
        problem = random_problem(risk, **DISCOUNTED)
        yield f"{risk}, one budget", certificate_arrays(problem, 0.02, binding_budget(problem))
        yield f"{risk}, bound", bound_arrays(planners.lower_bound(problem, 12, **QUIET))

    endless = random_problem("cvar:0.3", **ENDLESS)
    yield "no horizon, one budget", certificate_arrays(endless, 0.05, binding_budget(endless))
    yield "no horizon, frontier", certificate_arrays(endless, 0.05)

    starts = random_problem("cvar:0.3", 40, horizon=3, initial_state=np.full(40, 1 / 40))
    yield "many starts", certificate_arrays(starts, 0.05, binding_budget(starts))

    long = random_problem("cvar:0.3", horizon=40, discount=0.93, risk_discount=0.93)
    yield "uniform grid", plan_arrays(planners.solve(long, 10, "full", **QUIET))
    yield "adaptive grid", plan_arrays(planners.solve_adaptive(long, 8, **QUIET))

    yield "shield", shield_arrays()

    limited = rg.load_problem("random", states=10, horizon=8, risk="expectation")
    limits = ["mean(risk_cost) <= 3.971", "chance(total(risk_cost) > 4.368) <= 20%"]
    yield "limits", solution_arrays(limited, limits, randomised=False)
    yield "limits, with a coin", solution_arrays(limited, limits, randomised=True)


if __name__ == "__main__":
    print(json.dumps({name: digest(arrays) for name, arrays in cases()}))
