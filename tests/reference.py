"""Slow, plain versions of the mathematics, written apart from the product and sharing no code."""

import functools
import itertools

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp


def risk(text, z, p):
    """The measure `text`, from its defining formula, along the last axis of z."""
    name, *numbers = text.split(":")
    numbers, z, p = [float(n) for n in numbers], np.asarray(z, float), np.asarray(p, float)
    mean = z @ p
    if name == "expectation":
        return mean
    if name == "worst":
        return z.max(axis=-1)
    if name == "cvar":
        excess = np.maximum(z[..., None, :] - z[..., :, None], 0) @ p
        return (z + excess / numbers[0]).min(axis=-1)
    if name == "mean-cvar":
        return (1 - numbers[0]) * mean + numbers[0] * risk(f"cvar:{numbers[1]}", z, p)
    if name == "semideviation":
        order = numbers[1] if len(numbers) > 1 else 2
        return mean + numbers[0] * (np.maximum(z - mean[..., None], 0) ** order @ p) ** (1 / order)
    if name == "mean-worst":
        return (1 - numbers[0]) * mean + numbers[0] * z.max(axis=-1)
    assert name == "evar"
    return _evar(z, p, numbers[0])


def _evar(z, p, tail):
    """Golden-section search over t = 1 / s, in which the objective is convex."""
    top = z.max(axis=-1)
    width = np.maximum(np.ptp(z, axis=-1), 1e-300)
    y = (z - top[..., None]) / width[..., None]

    def objective(t):
        return t * (np.log(np.exp(y / t[..., None]) @ p) - np.log(tail))

    low, high = np.full(top.shape, 1e-15), np.full(top.shape, 50.0)
    for _ in range(75):
        left, right = high - 0.618 * (high - low), low + 0.618 * (high - low)
        falls = objective(left) > objective(right)
        low, high = np.where(falls, left, low), np.where(falls, high, right)
    return top + width * np.minimum(objective(low), 0)  # 0 is the limit at t = 0


def evar_by_scipy(z, p, tail):
    def objective(log_s):
        return (logsumexp(np.exp(log_s) * np.asarray(z), b=p) - np.log(tail)) / np.exp(log_s)

    return minimize_scalar(objective, bounds=(-12, 25), options={"xatol": 1e-12}).fun


def candidates(problem, stage, state, following, lenience=0.0):
    """Risk and cost of every choice from following[next state], a list of (budget, value)."""
    risks, costs = [], []
    for control in problem.controls(state, stage):
        rows = problem.outcomes(state, control, stage)
        choices = np.array(list(itertools.product(*(following[y] for y in rows.next_state))))
        terms = np.broadcast_arrays(rows.risk_cost, problem.risk_discount * choices[:, :, 0])
        z = sum(np.where(term < 0, (1 + lenience) * term, term) for term in terms)
        risks.append(risk(str(problem.risk_at(stage, state)), z, rows.probability))
        costs.append((rows.cost + problem.discount * choices[:, :, 1]) @ rows.probability)
    return np.concatenate(risks), np.concatenate(costs)


def grid_values(problem, grid):
    """values[stage][state][budget index], by plain enumeration under the documented test."""
    states = range(problem.n_states)
    last = problem.horizon
    values = {last: [np.full(len(grid.budgets(x, last)), problem.terminal_cost[x]) for x in states]}
    for stage in reversed(range(last)):
        following = [
            list(zip(grid.budgets(y, stage + 1), values[stage + 1][y], strict=True)) for y in states
        ]
        values[stage] = []
        for x in states:
            risks, costs = candidates(problem, stage, x, following, lenience=1e-9)
            cheapest = [costs[risks <= b + 1e-9 * abs(b)].min() for b in grid.budgets(x, stage)]
            values[stage].append(np.array(cheapest))
    return values


@functools.cache
def all_policies(problem):
    """For each start state, (risk, cost) of every deterministic history-dependent policy."""
    states = range(problem.n_states)
    following = [[(problem.terminal_risk_cost[x], problem.terminal_cost[x])] for x in states]
    for stage in reversed(range(problem.horizon)):
        following = [np.column_stack(candidates(problem, stage, x, following)) for x in states]
    return following


def true_value(problem, state, budget):
    risks, costs = all_policies(problem)[state].T
    return costs[risks <= budget + 1e-10].min(initial=np.inf)


def policies_of_arrays(stages, horizon, measure, discount, risk_discount, cost_end, risk_end):
    """As `all_policies`, but from raw arrays, so that it checks how a problem stores its stages."""
    following = [[point] for point in zip(risk_end, cost_end, strict=True)]
    for stage in reversed(range(horizon)):
        transitions, cost, risk_cost = stages[stage % len(stages)]
        here = [[] for _ in following]
        for u, x in np.ndindex(transitions.shape[:2]):
            ys = np.flatnonzero(transitions[u, x])
            if np.isfinite(cost[u, x, ys]).all():
                p, picks = (
                    transitions[u, x, ys],
                    np.array(list(itertools.product(*(following[y] for y in ys)))),
                )
                risks = risk(measure, risk_cost[u, x, ys] + risk_discount * picks[:, :, 0], p)
                here[x] += zip(risks, (cost[u, x, ys] + discount * picks[:, :, 1]) @ p, strict=True)
        following = here
    return list(map(np.array, following))


def stationary_backup(problem, measure, lists, values):
    """One backup of values[state][index] on lists[state], by trying every action."""
    g, h = problem.discount, problem.risk_discount
    best = [np.full(len(own), np.inf) for own in lists]
    for state, budgets in enumerate(lists):
        for control in problem.controls(state):
            _, _, reached, p, c, d = problem.outcomes(state, control)
            for chosen in itertools.product(*(range(len(lists[y])) for y in reached)):
                later = np.array(
                    [(lists[y][i], values[y][i]) for y, i in zip(reached, chosen, strict=True)]
                )
                fits = risk(measure, d + h * later[:, 0], p) <= budgets + 1e-8
                best[state][fits] = np.minimum(best[state][fits], p @ (c + g * later[:, 1]))
    return best
