"""From a command's options to a policy in its environment."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from planners.cli import requests
from planners.cli.planning import PlanRequest
from planners.cli.settings import Running
from planners.comparing.agents import AGENTS, BASELINES, Setup
from planners.dp.plan import Plan
from planners.solution import Solution, environment_for, limits_of, load_plan
from planners.stored_agent import StoredAgent
from riskdp_gym import InputError, RiskMDP, load_problem
from riskdp_gym.budgets.grid import DEFAULT_REGIONS
from riskdp_gym.evaluation.exact.graph import unroll
from riskdp_gym.limits.origin import origin_of
from riskdp_gym.model.mdp import same_dynamics
from riskdp_gym.support.checks import one_of

_PLANNING = ("grid", "span", "points", "max_points", "gap", "seconds", "node_limit", "threads")

Saved = Plan | Solution | StoredAgent


class Subject(NamedTuple):
    env: Any
    policy: Any
    title: str
    settings: dict[str, Any]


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
    origin = origin_of(_own_problem(plan))
    made_for, texts = origin.problem, [limit.text for limit in origin.limits]
    if args.limit and [text.strip() for text in args.limit] != texts:
        kept = " and ".join(texts) or "a budget"
        raise InputError(f"the saved {option} is for {kept}; leave --limit out, or solve again")
    if texts:
        requests.refuse_nested(args, f"to a saved {option} for limits")
    if args.problem is None:
        shared = ("encoding", "decimal") if reads_more else ()
        reading = [name for name in requests.READING if name not in shared]
        requests.refuse_unused(args, ("settings", *reading), f"to a saved {option}")
        load = functools.partial(load_problem, made_for, **requests.overrides_of(args))
        problem = requests.with_ends(args, load)
    else:
        problem = requests.problem_of(args, origin.limits)
    if not same_dynamics(problem, made_for):
        same_ends = problem.end_states.tolist() == made_for.end_states.tolist()
        raise InputError(
            f"{args.plan or args.agent} was made for another problem, {made_for!r}"
            f"{'' if same_ends else ', with other end states'}; the file holds that problem, so "
            f"give --{option} alone, or solve again"
        )
    if texts and not np.array_equal(problem.initial_distribution, made_for.initial_distribution):
        raise InputError("limits hold only from the start that they were solved for; solve again")
    return problem, plan


def is_limited(args: Running, plan: Saved | None) -> bool:
    return bool(args.limit or (plan and origin_of(_own_problem(plan)).limits))


def subject_of(
    args: Running, problem: RiskMDP, plan: Saved | None, length: int | None = None
) -> Subject:
    requests.require_axes(args, problem)
    if is_limited(args, plan):
        return _within_limits(args, problem, plan, length)
    assert not isinstance(plan, Solution)
    if plan is not None and args.budget is None:
        args = dataclasses.replace(args, budget=plan.budget)
    budget = requests.budget_of(args, problem)
    title, settings = requests.describe(str(args.problem or args.plan or args.agent), problem)
    settings |= {"budget": budget, "policy": args.policy or "plan", "seed": args.seed}
    if isinstance(plan, StoredAgent):
        env = plan.make_env(budget, problem=problem, max_episode_steps=length)
        return Subject(env, plan, title, settings | {"policy": args.agent})
    if args.policy not in (None, "plan"):
        requests.refuse_unused(args, ("plan", *_PLANNING), "to a baseline")
        return Subject(*_baseline(args, problem, budget, length), title, settings)
    if plan is None:
        planned = PlanRequest(args).run(problem, budget)
        if planned.interrupted:
            raise KeyboardInterrupt
        plan, settings["grid"] = planned.plan, planned.grid
    env = environment_for(problem, plan, budget=budget, max_episode_steps=length)
    return Subject(env, plan, title, settings)


def _within_limits(args: Running, problem: RiskMDP, plan: Any, length: int | None) -> Subject:
    policy = plan or PlanRequest(args).within(problem)
    if isinstance(policy, StoredAgent):
        env = policy.make_env(max_episode_steps=length)
    else:
        extended = _own_problem(policy)
        policy = policy.policy if isinstance(policy, Solution) else policy
        env = environment_for(extended, policy, max_episode_steps=length)
    if args.policy not in (None, "plan"):
        if not env.unwrapped.core.constrained and args.policy != "unconstrained":
            raise InputError(f"--policy {args.policy} needs one limit that a budget can enforce")
        env, policy = _baseline(args, env.unwrapped.problem, env.unwrapped.budget, length)
    source, limits = str(args.problem or args.plan or args.agent), limits_of(env)
    title, settings = requests.describe(source, problem, [limit.text for limit in limits])
    settings |= {"policy": args.agent or args.policy or "plan", "seed": args.seed}
    return Subject(env, policy, title, settings)


def _own_problem(plan: Saved) -> RiskMDP:
    """That of its environment, whose states may have a memory."""
    return (plan.env.unwrapped if isinstance(plan, Solution) else plan).problem


def _baseline(
    args: Running, problem: RiskMDP, budget: float, length: int | None
) -> tuple[Any, Any]:
    regions = DEFAULT_REGIONS if args.regions is None else args.regions
    agent = AGENTS[one_of(args.policy, "policy", BASELINES)]
    setup = Setup(problem, budget, regions, 0, 0, max_episode_steps=length)
    return agent.build(setup, args.seed, lambda *_: None)


def draw_behaviour(env: Any, policy: Any, axes: str | None = None) -> list[Any]:
    from planners.report.behaviour import draw_controls, draw_visits  # Matplotlib is slow to load
    from planners.report.maps import draw_map

    graph, names = unroll(env, policy), requests.axis_names(axes)
    has_arrows = graph.problem.layout and not names  # they show the visits too
    x, y, *_ = *names, None, None
    maps = [draw_map(graph, x, y), draw_controls(graph)]
    return maps if has_arrows else [*maps, draw_visits(graph)]
