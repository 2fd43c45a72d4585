"""One agent with one seed."""

import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from planners.comparing.agents import AGENTS, Agent, Setup, wrapped
from planners.stored_agent import StoredAgent
from riskdp_gym import evaluate, validate
from riskdp_gym.evaluation.validation.driver import validate_budget
from riskdp_gym.limits.origin import places_of
from riskdp_gym.model.horizon import decision_stages
from riskdp_gym.support.checks import Array

_FRONTIER_POINTS = 11
_RL_MODULES = ("torch", "stable_baselines3", "sb3_contrib")

Key = tuple[str, int, str | None]


class Job(NamedTuple):
    agent: str
    seed: int
    own: Agent | None = None  # unless `agent` names a built-in one

    @property
    def entrant(self) -> Agent:
        return self.own or AGENTS[self.agent]

    @property
    def key(self) -> Key:
        """What a stored run must match to stand for this job."""
        agent = self.own or AGENTS.get(self.agent)
        return self.agent, self.seed, agent.fingerprint if agent else None


@dataclass(frozen=True)
class Run:
    """Exact values of the final policy, or the `error` that kept it from finishing.

    `curve` has [steps, exact cost, exact risk] at each checkpoint, and `seconds` leaves them out.
    `fingerprint` tells apart learners with other code or settings; or versions of ours.
    `frontier` has [budget, exact cost, exact risk] at several budgets, if it trained for them all.
    """

    agent: str
    seed: int
    cost: float | None = None
    risk: float | None = None
    within_budget: bool | None = None
    verdict: str | None = None
    projected_share: float | None = None
    seconds: float | None = None
    curve: list[list[float]] = field(default_factory=list)
    error: str | None = None
    fingerprint: str | None = None
    frontier: list[list[float]] = field(default_factory=list)


class Finished(NamedTuple):
    """What a worker sends back: the run, and the files that keep its agent, by their endings.

    `controls` are what a shield needs, if one may be wanted.
    """

    run: Run
    files: Mapping[str, bytes] = {}
    controls: Array | None = None


def run(setup: Setup, job: Job) -> Finished:
    curve: list[list[float]] = []
    began, evaluating = time.perf_counter(), 0.0

    def checkpoint(steps: int, env: Any, policy: Any) -> None:
        nonlocal evaluating, began
        now = time.perf_counter()
        if steps == 0:
            began = now  # importing and compiling are not training
        exact = evaluate(env, policy)
        curve.append([steps, exact.cost, exact.limits[0] if exact.limits else exact.risk])
        evaluating += time.perf_counter() - now

    try:
        agent = job.entrant
        env, policy = agent.build(setup, job.seed, checkpoint)
        if agent.learns and not curve:
            checkpoint(setup.steps, env, policy)
        result = judge(setup, job, env, policy, time.perf_counter() - began - evaluating, curve)
        if setup.training_budgets and agent.learns and agent.constrained:
            for budget in np.linspace(*setup.training_budgets, _FRONTIER_POINTS).tolist():
                exact = evaluate(wrapped(setup.constrained(budget=budget), agent.wrappers), policy)
                result.frontier.append([budget, exact.cost, exact.risk])
        files = _files(env, policy) if setup.keep_agents and agent.learns else {}
        if setup.shield and not agent.constrained:
            return Finished(result, files, likeliest_controls(StoredAgent.of(env, policy)))
        return Finished(result, files)
    except Exception as error:
        return failed(job, error)


def likeliest_controls(agent: StoredAgent) -> Array:
    """[stage, state], of an agent on the plain MDP."""
    places = np.indices((decision_stages(agent.problem), agent.problem.n_states))
    return agent.predict(np.moveaxis(places, 0, -1), deterministic=True)[0]


def _files(env: Any, policy: Any) -> dict[str, bytes]:
    model = getattr(policy, "trained_model", policy)
    with tempfile.TemporaryDirectory() as folder:
        StoredAgent.of(env, policy).save(Path(folder, "agent.npz"))
        if hasattr(model, "get_vec_normalize_env"):  # of stable-baselines3, for more training
            model.save(Path(folder, "agent.zip"))
            if (scaling := model.get_vec_normalize_env()) and scaling.norm_obs:
                scaling.save(Path(folder, "agent.pkl"))
        return {path.suffix: path.read_bytes() for path in Path(folder).iterdir()}


def judge(
    setup: Setup, job: Job, env: Any, policy: Any, seconds: float, curve: list[list[float]]
) -> Run:
    result = validate_budget(env, policy, setup.episodes, job.seed)
    exact, is_within = result.exact, result.exact_within_budget
    assert exact is not None
    risk = exact.risk
    if places_of(setup.problem).limits:
        # Within the budget, the limit holds. But it may hold by another threshold or allotment.
        values = evaluate(env, policy)
        (risk,) = values.limits
        if not is_within:
            result = validate(env, policy, setup.episodes, job.seed)
        is_within = values.holds == (True,)
    return Run(
        job.agent,
        job.seed,
        fingerprint=job.key[2],
        cost=exact.cost,
        risk=risk,
        within_budget=is_within,
        verdict=result.verdict,
        projected_share=exact.projected_share,
        seconds=seconds,
        curve=curve,
    )


def failed(job: Job, error: BaseException) -> Finished:
    message = f"{type(error).__name__}: {error}"
    if isinstance(error, ImportError) and (error.name or "").partition(".")[0] in _RL_MODULES:
        message = 'needs the rl extra: run pip install ".[rl]" in a clone of riskdp-gym'
    return Finished(Run(job.agent, job.seed, error=message, fingerprint=job.key[2]))
