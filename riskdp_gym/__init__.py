"""Risk-constrained MDPs: what a problem is, and how a policy fares in it.

Importing this package registers its environments with Gymnasium.
"""

from riskdp_gym.budgets.extremes import budget_range
from riskdp_gym.budgets.grid import Grid
from riskdp_gym.envs.encodings import BudgetFeatures, NumericBudget
from riskdp_gym.envs.registration import register_environments as _register_environments
from riskdp_gym.envs.wrappers import ControlOnly, SplitBudget, SplitByLevels, SplitByRule
from riskdp_gym.errors import (
    InfeasibleActionError,
    InfeasibleBudgetError,
    InputError,
    RiskDPWarning,
    TooLargeError,
    WorkLimitWarning,
)
from riskdp_gym.evaluation.exact.values import Evaluation, evaluate
from riskdp_gym.evaluation.moved import keep_former_homes as _keep_former_homes
from riskdp_gym.evaluation.policies.tables import TablePolicy
from riskdp_gym.evaluation.running.controller import Controller
from riskdp_gym.evaluation.running.decisions import save_policy_table
from riskdp_gym.evaluation.running.rollouts import Simulation, simulate
from riskdp_gym.evaluation.running.stepping import Episodes, run_episodes
from riskdp_gym.evaluation.running.traces import Traces, trace
from riskdp_gym.evaluation.validation.driver import validate
from riskdp_gym.evaluation.validation.verdict import LimitCheck, Validation
from riskdp_gym.io import save_problem
from riskdp_gym.io.environments.toy_text import from_gymnasium
from riskdp_gym.io.functions import from_function
from riskdp_gym.io.logs.counting import from_log
from riskdp_gym.io.quantecon import from_quantecon
from riskdp_gym.model import RiskMDP
from riskdp_gym.problems import load_problem
from riskdp_gym.risk import (
    CVaR,
    EVaR,
    Expectation,
    MeanCVaR,
    MeanSemideviation,
    RiskMeasure,
    WorstCase,
)

__all__ = [
    "BudgetFeatures",
    "CVaR",
    "ControlOnly",
    "Controller",
    "EVaR",
    "Episodes",
    "Evaluation",
    "Expectation",
    "Grid",
    "InfeasibleActionError",
    "InfeasibleBudgetError",
    "InputError",
    "LimitCheck",
    "MeanCVaR",
    "MeanSemideviation",
    "NumericBudget",
    "RiskDPWarning",
    "RiskMDP",
    "RiskMeasure",
    "Simulation",
    "SplitBudget",
    "SplitByLevels",
    "SplitByRule",
    "TablePolicy",
    "TooLargeError",
    "Traces",
    "Validation",
    "WorkLimitWarning",
    "WorstCase",
    "budget_range",
    "evaluate",
    "from_function",
    "from_gymnasium",
    "from_log",
    "from_quantecon",
    "load_problem",
    "run_episodes",
    "save_policy_table",
    "save_problem",
    "simulate",
    "trace",
    "validate",
]

_register_environments()
_keep_former_homes(globals())
