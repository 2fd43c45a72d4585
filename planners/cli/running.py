"""From a command's options to a policy, with its problem or its environment."""

import dataclasses
import functools
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from planners.cli import requests
from planners.cli.planning import PlanRequest
from planners.cli.settings import Running
from planners.comparing.agents import AGENTS, BASELINES, Setup
from planners.dp.plan import Plan, asked_budget
from planners.limits_policy import environment_for
from planners.solution import Solution, load_plan
from planners.stored_agent import StoredAgent
from riskdp_gym import InputError, RiskMDP, Traces, load_problem
from riskdp_gym.budgets.grid import DEFAULT_REGIONS
from riskdp_gym.evaluation.exact.graph import unroll
from riskdp_gym.evaluation.exact.question import question_of
from riskdp_gym.limits.origin import places_of
from riskdp_gym.limits.text import Limit, parse_limits
from riskdp_gym.model.mdp import same_dynamics
from riskdp_gym.support.importing import import_named

_PLANNING = ("grid", "span", "points", "max_points", "gap", "seconds", "node_limit", "threads")

Saved = Plan | Solution | StoredAgent


class Subject(NamedTuple):
    """A policy with its problem or its environment, as `evaluate` takes them."""

    setting: Any
    policy: Any
    requirement: dict[str, Any]  # as keywords; empty where it is the policy's own
    title: str
    settings: dict[str, Any]

    def env(self) -> Any:
        """An environment that can draw the policy's episodes."""
        if not isinstance(self.setting, RiskMDP):
            return self.setting
        if isinstance(self.policy, Solution):
            return self.policy.env
        return gym.make("riskdp_gym/Plain-v0", problem=self.setting)


def load(args: Running, reads_more: bool = False) -> tuple[RiskMDP, Saved | None]:
    """The problem, and any saved plan or agent. `reads_more` if other files are read too."""
    plan: Saved
    if args.agent is not None:
        requests.refuse_unused(args, ("plan", "policy"), "together with --agent")
        plan, option = StoredAgent.load(args.agent), "agent"
    elif args.plan is not None:
        plan, option = load_plan(args.plan), "plan"
    elif args.problem is None:
        raise InputError("give a PROBLEM to solve, or a saved --plan or --agent")
    else:
        return requests.problem_of(args), None
    requests.refuse_unused(
        args, ("regions", "randomised", *_PLANNING), f"to a saved {option}, which has its grid"
    )
    made_for, limits = _made_for(plan)
    if limits:
        requests.refuse_nested(args, f"to a saved {option} for limits")
    judged_by = parse_limits(args.limit) if args.limit else ()
    if args.problem is None:
        shared = ("encoding", "decimal") if reads_more else ()
        reading = [name for name in requests.READING if name not in shared]
        requests.refuse_unused(args, ("settings", *reading), f"to a saved {option}")
        load = functools.partial(load_problem, made_for, **requests.overrides_of(args))
        problem = requests.with_ends(args, load)
    else:
        problem = requests.problem_of(args, (*limits, *judged_by))
        # Other limits judge the plan, and leave its measure as it is.
        if args.limit and not limits:
            problem = problem.replace(risk=made_for.risk)
    if not same_dynamics(problem, made_for):
        same_ends = problem.end_states.tolist() == made_for.end_states.tolist()
        raise InputError(
            f"{args.plan or args.agent} was made for another problem, {made_for!r}"
            f"{'' if same_ends else ', with other end states'}; the file holds that problem, so "
            f"give --{option} alone, or solve again"
        )
    if limits and not np.array_equal(problem.initial_distribution, made_for.initial_distribution):
        raise InputError("limits hold only from the start that they were solved for; solve again")
    return problem, plan


def is_limited(args: Running, plan: Saved | None) -> bool:
    return bool(args.limit or (plan and _made_for(plan)[1]))


def subject_of(
    args: Running, problem: RiskMDP, plan: Saved | None, length: int | None = None
) -> Subject:
    requests.require_axes(args, problem)
    if args.policy and ":" in args.policy:
        return _users_policy(args, problem)
    if (args.limit and plan is None) or (plan and _made_for(plan)[1]):
        setting, policy = _within_limits(args, problem, plan, length)
        # A baseline too is judged by what a saved solution was asked to keep.
        asked = (
            question_of(plan.problem, plan)
            if isinstance(plan, Solution)
            else question_of(setting, policy)
        )
        limits = args.limit or [limit.text for limit in asked.limits]
        return _subject(args, problem, setting, policy, {"limits": limits})

    requirement: dict[str, Any] = {"limits": args.limit} if args.limit else {}
    plan = plan.policy if isinstance(plan, Solution) else plan
    if plan is not None and args.budget is None:
        if isinstance(plan, Plan) and not args.limit and asked_budget(plan) != plan.budget:
            requirement = {"budget": asked_budget(plan)}
        args = dataclasses.replace(args, budget=plan.budget)
    budget = requests.budget_of(args, problem)
    more: dict[str, Any] = {"budget": budget}
    if isinstance(plan, StoredAgent):
        env, policy = plan.make_env(budget, problem=problem, max_episode_steps=length), plan
    elif args.policy not in (None, "plan"):
        requests.refuse_unused(args, ("plan", *_PLANNING), "to a baseline")
        env, policy = _baseline(args, problem, budget, length)
    else:
        if plan is None:
            planned = PlanRequest(args).run(problem, budget)
            if planned.interrupted:
                raise KeyboardInterrupt
            plan, more["grid"] = planned.plan, planned.grid
        env, policy = environment_for(problem, plan, budget=budget, max_episode_steps=length), plan
    return _subject(args, problem, env, policy, requirement, **more)


def _subject(
    args: Running,
    problem: RiskMDP,
    setting: Any,
    policy: Any,
    requirement: dict[str, Any],
    **more: Any,
) -> Subject:
    source = str(args.problem or args.plan or args.agent)
    texts = [text.strip() for text in requirement.get("limits", ())]
    title, settings = requests.describe(source, problem, texts)
    settings |= more | {"policy": args.agent or args.policy or "plan", "seed": args.seed}
    return Subject(setting, policy, requirement, title, settings)


def _users_policy(args: Running, problem: RiskMDP) -> Subject:
    """Nothing is planned, so the requirement need not even be feasible."""
    requests.refuse_unused(
        args, ("plan", "regions", "randomised", *_PLANNING), "to your own policy"
    )
    policy = import_named(str(args.policy), "policy")
    if args.limit:
        return _subject(args, problem, problem, policy, {"limits": args.limit})
    return _subject(args, problem, problem, policy, {"budget": args.budget}, budget=args.budget)


def _within_limits(
    args: Running, problem: RiskMDP, plan: Saved | None, length: int | None
) -> tuple[Any, Any]:
    policy = plan or PlanRequest(args).within(problem)
    is_baseline = args.policy not in (None, "plan")
    if isinstance(policy, Solution) and not is_baseline:
        return policy.problem, policy
    if isinstance(policy, StoredAgent):
        return policy.make_env(max_episode_steps=length), policy
    if isinstance(policy, Solution):
        env = policy.env
    else:
        env = environment_for(policy.problem, policy, max_episode_steps=length)
    if not is_baseline:
        return env, policy
    if not env.unwrapped.core.constrained and args.policy != "unconstrained":
        raise InputError(f"--policy {args.policy} needs one limit that a budget can enforce")
    return _baseline(args, env.unwrapped.problem, env.unwrapped.budget, length)


def _made_for(plan: Saved) -> tuple[RiskMDP, tuple[Limit, ...]]:
    """The user's own problem, and any limits."""
    if isinstance(plan, Solution):
        return plan.problem, parse_limits(plan.limits) if plan.limits else ()
    places = places_of(plan.problem)
    return places.problem, places.limits


def _baseline(
    args: Running, problem: RiskMDP, budget: float, length: int | None
) -> tuple[Any, Any]:
    regions = DEFAULT_REGIONS if args.regions is None else args.regions
    if args.policy not in BASELINES:
        raise InputError(
            f"unknown policy {args.policy!r}; choose from {', '.join(BASELINES)}, or give your own "
            "as MODULE:NAME"
        )
    agent = AGENTS[args.policy]
    setup = Setup(problem, budget, regions, 0, 0, max_episode_steps=length)
    return agent.build(setup, args.seed, lambda *_: None)


def shows_budgets(traces: Traces, has_limits: bool) -> bool:
    """The budgets of a policy for limits are its charges, which would only confuse."""
    return not has_limits and not np.isnan(traces.budgets).all()


def draw_behaviour(setting: Any, policy: Any, axes: str | None = None) -> list[Any]:
    from planners.report.behaviour import draw_controls, draw_visits  # Matplotlib is slow to load
    from planners.report.maps import draw_map

    graph, names = unroll(setting, policy), requests.axis_names(axes)
    has_arrows = graph.problem.layout and not names  # they show the visits too
    x, y, *_ = *names, None, None
    maps = [draw_map(graph, x, y), draw_controls(graph)]
    return maps if has_arrows else [*maps, draw_visits(graph)]
