"""The problem: an MDP with a cost, a risk cost and a risk measure."""

from riskdp_gym.model.mdp import RiskMDP
from riskdp_gym.model.outcomes import OutcomeRows

__all__ = ["OutcomeRows", "RiskMDP"]
