"""A few episodes, step by step, for showing."""

from typing import Any

import numpy as np

from riskdp_gym.envs.interface import Interface
from riskdp_gym.envs.transition import observations_after
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.policy import BatchPolicy
from riskdp_gym.evaluation.rollouts import seeded
from riskdp_gym.support.checks import Array


def sample_budgets(env: Any, policy: Any, episodes: int, seed: int) -> Array:
    """The budget in force, as a table [stage, episode]."""
    interface, rng = Interface(env), seeded(seed)
    batch_policy, core = BatchPolicy(interface, policy), interface.core
    if not core.constrained:
        raise InputError("the plain MDP keeps no budget")
    observations = core.draw_starts(rng, episodes)
    budgets = [core.budgets(observations)]
    for _ in range(core.problem.horizon):
        steps, _ = core.step(
            observations, batch_policy.draw(observations, rng), rng.random(episodes)
        )
        observations = observations_after(steps)
        budgets.append(core.budgets(observations))
    return np.array(budgets)
