"""A model as the randomised policy that it is in training."""

from typing import Any

import torch
from gymnasium.spaces import Discrete

from riskdp_gym.envs.replica import PLAIN_ROLLOUTS
from riskdp_gym.errors import InputError
from riskdp_gym.support.checks import Array


class StochasticPolicy:
    """Makes `evaluate` use the action probabilities of a PPO, A2C or MaskablePPO `model` with a
    `Discrete` action, in place of its likeliest action.
    """

    def __init__(self, model: Any) -> None:
        if not (
            isinstance(model.action_space, Discrete) and hasattr(model.policy, "get_distribution")
        ):
            raise InputError("StochasticPolicy needs an actor-critic model with a Discrete action")
        self.observation_space, self.action_space = model.observation_space, model.action_space
        if hasattr(model.policy, "lstm_actor"):
            raise InputError(f"the model has memory, so it cannot be unrolled; {PLAIN_ROLLOUTS}")
        self.trained_model = model
        self.predict, self._policy = model.predict, model.policy

    def action_probabilities(self, observation: Array, action_masks: Array | None = None) -> Array:
        self._policy.set_training_mode(False)
        with torch.no_grad():
            law = self._policy.get_distribution(self._policy.obs_to_tensor(observation)[0])
            if action_masks is not None and hasattr(law, "apply_masking"):
                law.apply_masking(action_masks)
            return law.distribution.probs.double().cpu().numpy()
