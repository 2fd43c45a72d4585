"""A model as the randomised policy that it is in training."""

from typing import Any

import torch
from gymnasium.spaces import Discrete

from riskdp_gym.envs.replica import PLAIN_ROLLOUTS
from riskdp_gym.errors import InputError
from riskdp_gym.support.checks import Array


class StochasticPolicy:
    """Makes `evaluate` use a model's action probabilities, in place of its likeliest action.

    Args:
        model: a PPO, A2C or MaskablePPO model with a `Discrete` action.

    Raises:
        InputError: the model is not an actor-critic, has another kind of action, or has memory.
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
        """The chance of each action.

        Args:
            observation: a batch of observations.
            action_masks: for MaskablePPO, 1 for each action that is allowed.

        Returns:
            Probabilities, with a row for each observation.
        """
        self._policy.set_training_mode(False)
        with torch.no_grad():
            law = self._policy.get_distribution(self._policy.obs_to_tensor(observation)[0])
            if action_masks is not None and hasattr(law, "apply_masking"):
                law.apply_masking(action_masks)
            return law.distribution.probs.double().cpu().numpy()
