"""What a shield costs an agent, and a step."""

import statistics
from functools import partial
from typing import Any

import gymnasium as gym

import planners
import riskdp_gym as rg
from planners import Shield, baselines
from planners.dp.gaps import cost_range, start_value
from scripts.benchmarks.release import random_steps
from scripts.benchmarks.timing import Rows, side_by_side
from scripts.learners import PROBLEMS

_SEEDS, _TRAINING_STEPS = (10, 11, 12), 50_000


def shield() -> Rows:
    losses = []
    for name in PROBLEMS:
        problem = rg.load_problem(name)
        least, top = rg.budget_range(problem)
        budget = least + 0.3 * (top - least)
        found = planners.solve_to_gap(problem, budget=budget, progress=False)
        best, span = start_value(found.plan, budget), cost_range(problem, found.bound)
        env, cheapest = _plain(problem), baselines.unconstrained(problem)
        shielded: Any = partial(Shield, env, problem, budget)
        own, ours = shielded(cheapest), []
        for agent in map(partial(_trained, problem), _SEEDS):
            lost = rg.evaluate(env, agent).cost - rg.evaluate(env, cheapest).cost
            ours.append((shielded(agent).cost - best - lost) / span)
        losses += ours
        yield (
            f"A shield on `{name}`: cost above the certified plan, as a share of the range",
            f"{(own.cost - best) / span:+.2%} for the cheapest policy, by {own.changes:.1f} "
            f"changes; for PPO, less its own loss, {', '.join(f'{one:+.1%}' for one in ours)}",
        )
    yield (
        "All those PPO agents",
        f"median {statistics.median(losses):+.1%}, most {max(losses):+.1%}",
    )


def step() -> Rows:
    def hole(state: int, action: int, reached: int, reward: float, terminated: bool) -> bool:
        return terminated and not reward

    lake = partial(gym.make, "FrozenLake-v1")
    problem = rg.from_gymnasium(lake(), horizon=100, risk="expectation", risk_cost=hole)
    envs = lake(), Shield(lake(), problem, 0.2), Shield(lake(), problem, 0.2, lambda _: 1)
    bare, *shielded = side_by_side(*map(random_steps, envs))
    yield (
        "A step of FrozenLake-v1 through a shield, random actions: with no agent; with one",
        "; ".join(f"**{own / bare:.1f} times**" for own in shielded) + " the bare step's time",
    )


def _plain(problem: rg.RiskMDP) -> Any:
    return gym.make("riskdp_gym/Plain-v0", problem=problem)


def _trained(problem: rg.RiskMDP, seed: int) -> Any:
    from stable_baselines3.common.vec_env import DummyVecEnv

    from planners.rl import training

    settings = {"n_steps": 32, "batch_size": 256, "n_epochs": 4, "learning_rate": 3e-3}
    envs = DummyVecEnv([partial(_plain, problem)] * 32)
    return training.train("PPO", settings, envs, _TRAINING_STEPS, seed, lambda *_: None)
