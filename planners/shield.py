"""A wrapper that keeps a user's own environment within a budget."""

import functools
import math
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from planners.confidence.notes import note_budget
from planners.dp.plan import Plan, actions_of
from planners.interference import as_policy, expected_changes, least_interference
from riskdp_gym import InputError, RiskMDP, TablePolicy
from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.budgets.grid import Lists, lists_of
from riskdp_gym.budgets.levelling import levels_of
from riskdp_gym.budgets.rounding import budget_index, is_attainable, require_feasible
from riskdp_gym.envs.numbering import Numbering, amounts_of
from riskdp_gym.envs.tracker import NOWHERE, next_index
from riskdp_gym.evaluation.exact.graph import unroll
from riskdp_gym.evaluation.exact.values import evaluate_graph
from riskdp_gym.evaluation.policies.tables import table_of
from riskdp_gym.evaluation.running.following import Follower
from riskdp_gym.limits.origin import places_of
from riskdp_gym.model.dynamics import (
    is_counted,
    outcomes_of,
    per_problem,
    require_known_from,
)
from riskdp_gym.model.mdp import require_problem
from riskdp_gym.support.checks import Array, one_of, real_number
from riskdp_gym.support.notes import note

_REMEMBERED = 200_000  # of each kind of look-up


class _Planned(NamedTuple):
    lists: Lists
    action: Array
    figures: tuple[float, float, float]


class Shield(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Whatever actions arrive, the nested risk in the model stays within the budget.

    It has the spaces, rewards and information of `env`, and adds `info["shielded"]`: whether it ran
    another action than the one that arrived. It truncates an episode at the problem's horizon.

    With `agent`, it plans the changes that cost that agent least, and makes none if the agent keeps
    the budget by itself. Any other action runs if the budget that is left allows it.

    Args:
        env: your own environment. Its cost is minus its reward, and its risk cost `info["cost"]`.
        problem: its model, as `rg.from_gymnasium` gives.
        budget: the most nested risk allowed.
        agent: a stable-baselines3 model, a function of the observation, or a `rg.TablePolicy`. Its
            deterministic choice counts. With none, a rule shares the budget among the outcomes,
            and the safest control takes the place of one that is infeasible.
        on_surprise: what to do at a start, a next state or a risk cost that the model does not
            allow for. "continue" counts it, with a note on the first, and "raise" stops with an
            error. In a state that the model lacks, actions pass unchecked.

    Attributes:
        problem: the model.
        cost, risk, changes: for `agent` under this shield, exact in the model: the expected cost,
            the nested risk, and the expected number of changes in an episode. None with no agent.
        surprises: how many there have been, in all episodes.

    Raises:
        InfeasibleBudgetError: `budget` is below the least risk.
        InputError: `env` is not discrete, or it or `agent` does not fit `problem`.

    Examples:
        >>> env = gym.make("FrozenLake-v1")
        >>> hole = lambda state, action, reached, reward, terminated: terminated and not reward
        >>> problem = rg.from_gymnasium(env, horizon=50, risk="expectation", risk_cost=hole)
        >>> shield = planners.Shield(env, problem, budget=0.1, agent=lambda state: 1)
        >>> shield.risk <= 0.1, shield.changes > 0
        (True, True)
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        problem: RiskMDP,
        budget: float,
        agent: Any = None,
        *,
        on_surprise: str = "continue",
    ) -> None:
        require_problem(problem)
        if not isinstance(env, gym.Env):
            raise InputError(f"env must be a Gymnasium environment, as gym.make gives, not {env!r}")
        if places_of(problem).limits:
            raise InputError("a shield keeps a budget, so give it the problem without its limits")
        require_feasible(problem, budget := real_number(budget, "budget"))
        self._raises = one_of(on_surprise, "on_surprise", ("continue", "raise")) == "raise"
        self._numbering = Numbering(problem, env.observation_space, env.action_space)
        if not all(map(env.action_space.contains, self._numbering.actions)):
            raise InputError(f"the problem has controls that {env.action_space} lacks")
        self._own = None if agent is None else table_of(agent, problem, self._numbering)
        table = None if self._own is None else TablePolicy(self._own)
        gym.utils.RecordConstructorArgs.__init__(
            self, problem=problem, budget=budget, agent=table, on_surprise=on_surprise
        )
        gym.Wrapper.__init__(self, env)
        self.problem, self._first_budget, self.surprises = problem, budget, 0
        self._plan = None if self._own is None else _planned(problem, budget, self._own)
        if self._plan is None and is_counted(problem):
            note(
                "the probabilities were counted from steps, so in the real system the risk can "
                "pass the budget; leave some to spare"
            )
        figures = self._plan.figures if self._plan else (None, None, None)
        self.cost: float | None = figures[0]
        self.risk: float | None = figures[1]
        self.changes: float | None = figures[2]
        self._controls = {action: u for u, action in enumerate(self._numbering.actions)}
        self._follower = Follower(problem, self._numbering.unnamed)
        self._is_running, self._budget = False, budget
        self._index: int | None = None  # of the plan's budget, while only the agent has acted
        self._is_trusted = False  # the agent keeps the budget by itself, and alone has acted
        self._remember()

    def __str__(self) -> str:
        text = f"<Shield{self.env}, budget {self._first_budget:.6g}"
        if self._plan:
            text += "; for its agent, cost {:.6g}, risk {:.6g}, {:.3g} changes".format(
                *self._plan.figures
            )
        return text + ">"

    @property
    def budget(self) -> float:
        """The budget that is left."""
        return self._budget

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Begin an episode, with the whole budget.

        Args:
            seed, options: for `env`.

        Returns:
            What `env` gives.

        Raises:
            InputError: the budget cannot be kept from this start, and `on_surprise` is "raise".
        """
        observation, info = self.env.reset(seed=seed, options=options)
        state = self._numbering.state(observation)
        self._follower.begin(state)
        self._is_running, self._index = False, None
        self._budget, self._is_trusted = self._first_budget, self.changes == 0
        if state == NOWHERE or not self._can_start(state):
            self._surprised(f"starts in {observation!r}, from which the budget cannot be kept")
            self._start_afresh(0, state)
        self._is_running = True
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Run the action, or another in its place.

        Args:
            action: one of `env`.

        Returns:
            What `env` gives, with `info["shielded"]`.

        Raises:
            InputError: the step is a surprise, and `on_surprise` is "raise". Or `action` is not one
                of `env`.
            gymnasium.error.ResetNeeded: no episode is running.
        """
        if not self._is_running:
            raise gym.error.ResetNeeded("no episode is running; call reset() before step()")
        follower, asked = self._follower, self._number(action)
        stage = follower.stage
        pair, point = self._choice(stage, follower.state, self._controls.get(asked, -1))
        ran = asked if pair < 0 else self._action_of(pair)
        observation, reward, terminated, truncated, info = self.env.step(ran)
        before, state = follower.state, self._numbering.state(observation)
        self._is_running = False
        cost, risk_cost, extra = amounts_of(self.problem, reward, info)
        match, is_surprise, is_last = follower.follow(
            pair, state, cost, risk_cost, terminated, extra
        )
        if pair < 0:
            self._start_afresh(follower.stage, state)
        else:
            self._is_trusted &= point >= 0
            if is_surprise:
                self._surprised(
                    f"went from state {self.problem.state_labels[before]} under action {ran} "
                    f"to {observation!r} with info['cost'] {info.get('cost')}, unlike the model"
                )
            self._hand_on(stage, before, pair, point, match.slots)
        truncated = truncated or (is_last and not terminated)
        self._is_running = not (terminated or truncated)
        return observation, reward, terminated, truncated, info | {"shielded": ran != asked}

    def _choice(self, stage: int, state: int, control: int) -> tuple[int, int]:
        """The pair to run, and the plan's point if the next budgets are its. -1 stands for none."""
        if state == NOWHERE:
            return -1, -1
        pairs, plan = self._pairs(stage, state), self._plan
        is_agents = self._own is not None and control == self._own.item(stage, state)
        if not is_agents and control in pairs:
            levels = self._levels(stage, state, pairs[control])
            if levels.allows(self._budget):
                return pairs[control], -1
        if plan is None:
            return extremes_of(self.problem).safest_pair.item(stage, state), -1
        index = self._rounded(stage, state, self._budget) if self._index is None else self._index
        point = plan.lists.first.item(stage, state) + index
        return pairs[plan.action.item(point, 0)], point

    def _hand_on(self, stage: int, before: int, pair: int, point: int, slots: Any) -> None:
        """Set the next budget. Of several outcomes that the step may have been, the least holds."""
        after, state, budget = self._follower.stage, self._follower.state, self._budget
        if not slots or state == NOWHERE:
            self._start_afresh(after, state)
        elif point < 0 or self._plan is None:
            levels = self._levels(stage, before, pair)
            self._index, self._budget = None, min(levels.next_budget(budget, j) for j in slots)
        else:  # what the plan leaves unspent stays at hand for other actions
            lists, action, _ = self._plan
            spare = max(budget - lists.budget.item(point), 0.0) / self.problem.risk_discount
            self._index = next_index(slots, action[point, 1:].tolist())
            self._budget = lists.budget.item(lists.first.item(after, state) + self._index) + spare

    def _remember(self) -> None:
        """A step is then a few look-ups."""
        cached = functools.lru_cache(_REMEMBERED)
        self._levels: Any = cached(functools.partial(levels_of, self.problem))
        self._pairs = cached(self._find_pairs)
        self._rounded, self._can_start = cached(self._round), cached(self._is_covered)
        self._action_of = cached(self._find_action)

    def __getstate__(self) -> dict[str, Any]:
        return {name: own for name, own in vars(self).items() if not hasattr(own, "cache_info")}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        self._remember()

    def _find_pairs(self, stage: int, state: int) -> dict[int, int]:
        first = outcomes_of(self.problem).pairs_at(stage).item(state)
        return {u: first + i for i, u in enumerate(self.problem.controls(state, stage).tolist())}

    def _find_action(self, pair: int) -> Any:
        return self._numbering.actions[outcomes_of(self.problem).pair_control[pair]]

    def _round(self, stage: int, state: int, budget: float) -> int:
        assert self._plan is not None
        budgets = self._plan.lists.budget[self._plan.lists.of_state(state, stage)]
        return max(int(budget_index(self.problem, budgets, budget, state, stage)), 0)

    def _is_covered(self, state: int) -> bool:
        require_known_from(self.problem, [state])
        return is_attainable(self.problem, self._first_budget, state)

    def _start_afresh(self, stage: int, state: int) -> None:
        """Where the model gives no next budget: the least one, or that of a trusted agent."""
        self._index, self._budget = None, math.nan
        if state != NOWHERE and self._is_trusted and self._plan:
            lists = self._plan.lists
            self._budget = lists.budget.item(lists.end.item(stage, state) - 1)
        elif state != NOWHERE:
            self._budget = extremes_of(self.problem).least_risk.item(stage, state)

    def _number(self, action: Any) -> int:
        if type(action) is int and action in self._controls:
            return action
        number = np.asarray(action)
        if number.size != 1 or number.dtype.kind not in "iu" or not self._is_action(number.item()):
            raise InputError(f"the action {action!r} is not in {self.action_space}")
        return int(number.item())

    def _is_action(self, number: int) -> bool:
        return number in self._controls or self.action_space.contains(number)

    def _surprised(self, what: str) -> None:
        self.surprises += 1
        message = f"the environment {what}, so the shield's guarantee does not apply"
        if self._raises:
            raise InputError(message)
        if self.surprises == 1:
            note(f"{message}. Further surprises are only counted, in shield.surprises")


@per_problem
def _last_plan(problem: RiskMDP) -> dict[Any, _Planned]:
    """So that many copies of an environment plan once."""
    return {}


def _planned(problem: RiskMDP, budget: float, controls: Array) -> _Planned:
    known, key = _last_plan(problem), (budget, controls.tobytes())
    if key not in known:
        plan = least_interference(problem, budget, controls)
        action, policy = actions_of(plan), as_policy(problem, budget, plan)
        graph = unroll(policy.make_env(), policy)
        exact = evaluate_graph(graph)
        figures = exact.cost, exact.risk, expected_changes(graph, controls)
        own = Plan(problem, plan.grid, np.zeros(len(action)), action, exact=False, budget=budget)
        note_budget(own, None, "give the shield a lower budget")
        known.clear()
        known[key] = _Planned(lists_of(plan.grid), action, figures)
    return known[key]
