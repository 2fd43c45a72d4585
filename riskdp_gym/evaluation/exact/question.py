"""What a user asks of a policy: in which problem it runs, and by which requirement it is judged."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import gymnasium as gym
import numpy as np

from riskdp_gym.envs.env import TabularEnv
from riskdp_gym.envs.tracker import final_mask
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.world import World, model_world, problem_world
from riskdp_gym.evaluation.policies.base import MemoryPolicy, Requirement
from riskdp_gym.evaluation.policies.in_env import EnvPolicy
from riskdp_gym.evaluation.policies.memoryless import memoryless_policy
from riskdp_gym.limits.conditions import states_where
from riskdp_gym.limits.memory import require_known_tail
from riskdp_gym.limits.origin import places_of
from riskdp_gym.limits.text import Limit, parse_limits
from riskdp_gym.limits.totals import total_of
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import end_mask, measures_of
from riskdp_gym.model.mdp import describe_stages, same_dynamics
from riskdp_gym.support.checks import listed, real_number
from riskdp_gym.support.notes import held_notes

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class Agent(Protocol):
    """Anything with stable-baselines3's `predict`."""

    def predict(self, observation: Any, /, *, deterministic: bool) -> tuple[Any, Any]: ...


class RandomisedAgent(Protocol):
    def action_probabilities(self, observations: Any, /) -> Any: ...


class Solved(Protocol):
    """What `planners.solve_within` returns."""

    def controller(self) -> Any: ...


Setting: TypeAlias = RiskMDP | gym.Env[Any, Any]
Policy: TypeAlias = (
    "Callable[..., Any] | Mapping[Any, Any] | ArrayLike | Agent | RandomisedAgent | Solved"
)
Limits: TypeAlias = Sequence[str] | str


class Question(NamedTuple):
    """A policy, where its outcomes come from, and what it should keep."""

    policy: MemoryPolicy
    problem: RiskMDP  # the policy's model, with the measure and the variables to judge by
    world: World
    limits: tuple[Limit, ...]
    budget: float | None


@functools.singledispatch
def on_problem(policy: object, problem: RiskMDP, budget: float | None) -> MemoryPolicy:
    """A policy that was given with a problem. The planners register their results here.

    `budget` is the one to start with, for a plan that was made for none.
    """
    return policy if isinstance(policy, MemoryPolicy) else memoryless_policy(problem, policy)


def question_of(
    setting: Setting, policy: Policy, limits: Limits | None = None, budget: float | None = None
) -> Question:
    """From the arguments of `evaluate`. The requirement is by default the policy's own."""
    asked = requirement_of(limits, budget)
    if not isinstance(setting, RiskMDP) and not isinstance(
        getattr(setting, "unwrapped", None), TabularEnv
    ):
        raise InputError(
            "env must be your problem, as load_problem or from_gymnasium gives it, or a single "
            f"riskdp_gym environment; not {type(setting).__name__}"
        )
    if isinstance(setting, RiskMDP):
        if places_of(setting).limits:
            raise InputError("this problem was made for limits; give the original one")
        running = on_problem(policy, setting, asked.budget)
        problem, world = _as_world(running.problem, setting)
    else:
        running = EnvPolicy(setting, policy)
        problem, world = running.problem, model_world(running.problem)
        if running.places.limits and budget is not None:
            raise InputError(
                "this environment was made for limits, so it takes no threshold but limits; to "
                "judge a nested budget, give your problem and the solution"
            )
    if asked == Requirement():
        asked = running.requirement
    for limit in asked.limits:
        _require_measurable(setting if isinstance(setting, RiskMDP) else problem, limit)
    return Question(running, problem, world, *asked)


def requirement_of(limits: Limits | None, budget: float | None) -> Requirement:
    if limits is not None and budget is not None:
        raise InputError(
            "give limits or a budget, not both; a budget can be stated as a limit too, such as "
            "'cvar(risk_cost, 0.05) <= 6'"
        )
    if limits is not None:
        return Requirement(limits=parse_limits(limits))
    return Requirement(budget=None if budget is None else real_number(budget, "budget"))


def require_world_knows_tail(world: RiskMDP, limit: Limit) -> None:
    try:
        require_known_tail(world, limit)
    except InputError as error:
        raise InputError(f"this world cannot judge {limit.text!r}: {error}") from None


def _require_measurable(problem: RiskMDP, limit: Limit) -> None:
    """Before any work, so that a misspelt name shows at once."""
    try:
        require_known_tail(problem, limit)
        if limit.kind == "visit":
            states_where(problem, limit.subject)
        else:
            total_of(problem, limit.subject)
    except InputError as error:
        raise InputError(f"in the limit {limit.text!r}, {error}") from None


def _as_world(model: RiskMDP, given: RiskMDP) -> tuple[RiskMDP, World]:
    """A planned policy follows its own model, while the given problem supplies the outcomes."""
    if given is model:
        return given, model_world(given)
    times = [(each.horizon, each.discount, each.risk_discount) for each in (model, given)]
    if times[0] != times[1]:
        raise InputError(
            f"the policy was made for {describe_stages(model)}, and this problem has "
            f"{describe_stages(given)}; solve again for this problem"
        )
    has_same_states = model.state_labels == given.state_labels
    if model.risk != given.risk:
        if len(measures_of(given)) > 1 and not has_same_states:
            raise InputError("measures that differ by state need the states of the policy's model")
        with held_notes():  # They were given when the model was made.
            model = model.replace(risk=given.risk)
    has_same_labels = has_same_states and model.control_labels == given.control_labels
    has_same_ends = np.array_equal(model.end_states, given.end_states)
    if has_same_labels and has_same_ends and same_dynamics(model, given):
        return given, model_world(given)
    ending = {model.state_labels[state] for state in np.flatnonzero(end_mask(model))}
    running = {given.state_labels[state] for state in np.flatnonzero(~final_mask(given))}
    if goes_on := sorted(ending & running):
        raise InputError(
            f"the policy was made for episodes that end in state {listed(goes_on, 3)}, and this "
            "problem goes on there; solve again for this problem"
        )
    return model, problem_world(model, given)
