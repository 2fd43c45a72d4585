"""Problems from Gymnasium environments, by their table `P` or by sampling."""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.io.environments.exploration import RiskCost
from riskdp_gym.io.environments.sampling import sampled_problem
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.ends import end_numbers
from riskdp_gym.model.settings import horizon_of
from riskdp_gym.model.stages import StagedRows
from riskdp_gym.risk.schedule import Risk
from riskdp_gym.support.notes import note
from riskdp_gym.support.wrapping import is_pass_through, layers_of, step_limit_of

_CHANGING_WRAPPERS = (gym.ObservationWrapper, gym.ActionWrapper, gym.RewardWrapper)
_SAMPLING = "give samples=, such as 200_000, to estimate a model from its steps"
_FORM = (
    "P[state][action] must list tuples (probability, next state, reward, terminated); for an "
    "array of probabilities, use RiskMDP.from_arrays"
)


def from_gymnasium(
    env: gym.Env[Any, Any],
    *,
    horizon: float,
    risk: Risk,
    risk_cost: RiskCost | None = None,
    initial_state: Any = None,
    discount: float = 1.0,
    risk_discount: float | None = None,
    end_states: Any = None,
    samples: int | None = None,
    seed: int | None = 0,
    noisy: bool | str | Sequence[str] | None = None,
) -> RiskMDP:
    """The problem of an environment: exact from its table `P`, or estimated from `samples`.

    Cost is minus the reward, and states and controls keep their numbers. With `P`, a `terminated`
    transition leads to one added state, `end`, which is absorbing and costs nothing.

    Sampling resets and steps `env`, towards the pairs with the fewest steps. It assumes that the
    observation is the whole state. Episodes end where the environment terminates: in that
    observation, or in `end` if episodes also go on there. A space that does not start at 0 keeps
    its numbers as labels, and the parts of an observation become variables. A state with no steps
    costs the worst that was seen, at every stage left, and an untried control is not admissible.

    Args:
        env: one with a transition table `P`, of which the outermost is read. For sampling, any
            with Discrete actions and observations that are made of whole numbers.
        horizon, risk, discount, risk_discount: as for `RiskMDP`.
        risk_cost: a function of (state, action, next_state, reward, terminated). By default the
            risk cost is the cost, or in sampling `info["cost"]` if the environment gives that.
        initial_state: by default, the environment's own start distribution.
        end_states: as for `RiskMDP`. With `P` there are none by default; with `"end"`, an episode
            stops where the environment's does. A `terminated` transition into one stays there.
        samples: the number of steps to take. The problem keeps their counts.
        seed: for the first reset in sampling. None leaves the environment's generator as it is.
        noisy: as for `from_log`.

    Returns:
        The problem.

    Raises:
        InputError: without `samples`, there is no `P` or it does not describe the environment.
            With them, a space is not discrete, or a step gives what it should not.
    """
    if not isinstance(env, gym.Env):
        raise InputError(f"env must be a Gymnasium environment, as gym.make gives, not {env!r}")
    if risk_cost is not None and not callable(risk_cost):
        raise InputError(
            "risk_cost must be a function of (state, action, next_state, reward, terminated)"
        )
    if samples is not None:
        space = env.observation_space
        cells = int(space.n) if isinstance(space, gym.spaces.Discrete) else -1
        settings = {
            "horizon": horizon,
            "risk": risk,
            "initial_state": initial_state,
            "discount": discount,
            "risk_discount": risk_discount,
            "end_states": end_states,
            "layout": _layout(env.unwrapped, cells) if _keeps_states(env) else None,
        }
        return sampled_problem(env, samples, seed, risk_cost, noisy, settings)
    if noisy is not None:
        raise InputError(f"noisy applies only to sampling; {_SAMPLING}")
    base = _owner_of_table(env, horizon_of(horizon))
    states, controls = _axes(base)
    end = len(states.labels)
    rows: list[tuple[Any, ...]] = [
        (end, control, end, 1, 0, 0) for control in range(int(base.action_space.n))
    ]
    labels = [*map(str, states.labels), "end"]
    ends = set(end_numbers(end_states, labels).tolist())
    for state, action, probability, reached, reward, terminated in _transitions(base.P, states):
        danger = (
            -reward if risk_cost is None else risk_cost(state, action, reached, reward, terminated)
        )
        next_state = reached - states.first_key if isinstance(reached, int) else end
        if terminated and next_state not in ends:
            next_state = end
        pair = state - states.first_key, action - controls.first_key
        rows.append((*pair, next_state, probability, -reward, danger))
    if initial_state is None:
        initial_state = _start_distribution(base)
    if np.shape(initial_state) == (end,):
        initial_state = np.append(initial_state, 0)
    return RiskMDP(
        StagedRows(list(zip(*rows, strict=True)), has_added_end=True),
        horizon=horizon,
        risk=risk,
        initial_state=initial_state,
        state_labels=labels,
        control_labels=controls.labels if base.action_space.start else None,
        layout=_layout(base.unwrapped, end) if _keeps_states(base) else None,
        discount=discount,
        risk_discount=risk_discount,
        end_states=sorted(ends),
    )


class _Axis(NamedTuple):
    labels: range  # the observations or the actions
    first_key: int  # what `P` calls the first of them


def _axes(owner: Any) -> tuple[_Axis, _Axis]:
    """The states and the controls. Wherever a space starts, `P` may count from 0 instead."""

    def axis(space: Any, keys: list[Any]) -> _Axis:
        numbers = range(int(space.start), int(space.start + space.n))
        has_own_numbers = all(key in numbers for key in keys)
        return _Axis(numbers, numbers.start if has_own_numbers else 0)

    by_state = dict(_items(owner.P, "P"))
    actions = [key for x, row in by_state.items() for key, _ in _items(row, f"P[{x}]")]
    controls = axis(owner.action_space, actions)
    if controls.first_key > 0:  # programs pass a control's position to `step`, so it is the action
        controls = _Axis(range(controls.labels.stop), 0)
    return axis(owner.observation_space, list(by_state)), controls


def _owner_of_table(env: Any, horizon: float) -> Any:
    """The outermost layer with a `P`, which no layer around it may contradict."""
    layers: list[Any] = layers_of(env)
    name = type(layers[-1]).__name__
    owner = next((layer for layer in layers if hasattr(layer, "P")), layers[-1])
    spaces = owner.observation_space, owner.action_space
    if not hasattr(owner, "P") or not all(isinstance(s, gym.spaces.Discrete) for s in spaces):
        raise InputError(
            f"{name} has no transition table P over Discrete states and actions; {_SAMPLING}, "
            "or write its model as arrays or as a table"
        )
    if getattr(layers[-1], "fickle_passenger", False):
        raise InputError(
            f"{name} with fickle_passenger=True changes the destination in a way that its table P "
            f"does not describe; use fickle_passenger=False, or {_SAMPLING}"
        )
    for wrapper in layers[: layers.index(owner)]:
        if isinstance(wrapper, _CHANGING_WRAPPERS):
            raise InputError(
                f"the wrapper {type(wrapper).__name__} changes what the table P describes; give "
                "it a P of its own, pass env.unwrapped to import the environment without it, or "
                + _SAMPLING
            )
        if type(wrapper).step is not gym.Wrapper.step and not is_pass_through(wrapper):
            note(
                f"the wrapper {type(wrapper).__name__} has its own step but no P of its own, so "
                "whatever it changes is not in the problem; with samples= it would be"
            )
    for wrapper in layers:
        if isinstance(wrapper, gym.wrappers.TimeLimit) and step_limit_of(wrapper) < horizon:
            note(
                f"{name} is cut off after {step_limit_of(wrapper)} steps, but the problem runs "
                f"for the whole horizon of {horizon}"
            )
    return owner


def _keeps_states(env: Any) -> bool:
    renumbers = any(isinstance(layer, gym.ObservationWrapper) for layer in layers_of(env))
    return not renumbers and env.observation_space == env.unwrapped.observation_space


def _start_distribution(owner: Any) -> Any:
    for layer in layers_of(owner):
        if hasattr(layer, "initial_state_distrib"):
            return layer.initial_state_distrib
        if isinstance(layer, gym.ObservationWrapper):  # the states inside it are other ones
            break
    raise InputError(f"{type(owner).__name__} has no initial_state_distrib; give initial_state")


def _transitions(table: Any, states: _Axis) -> Iterator[tuple[int, int, float, Any, float, bool]]:
    """(state, control, probability, next state, reward, terminated) of each possible one."""
    keys = range(states.first_key, states.first_key + len(states.labels))
    for state, controls in _items(table, "P"):
        for control, outcomes in _items(controls, f"P[{state}]"):
            place = f"P[{state}][{control}]"
            for _, outcome in _items(outcomes, place):
                try:
                    probability, reached, reward, terminated = outcome
                    is_possible, reward = float(probability) != 0, float(reward)
                except (TypeError, ValueError):
                    raise InputError(f"{place} holds {outcome}, but {_FORM}") from None
                if not is_possible:
                    continue
                if isinstance(reached, Real | np.ndarray) and float(reached).is_integer():
                    reached = int(float(reached))
                # After the last step there is no state, which some tables write as -1 or None.
                if not terminated and not (isinstance(reached, int) and reached in keys):
                    raise InputError(f"{place} leads to the unknown state {reached}")
                yield state, control, probability, reached, reward, bool(terminated)


def _items(table: Any, place: str) -> Any:
    try:
        return table.items() if hasattr(table, "items") else enumerate(table)
    except TypeError:
        raise InputError(f"{place} is {table}, but {_FORM}") from None


def _layout(base: Any, cells: int) -> list[str] | None:
    if getattr(getattr(base, "desc", None), "size", None) == cells:
        return [b"".join(row).decode() for row in base.desc]
    if getattr(getattr(base, "_cliff", None), "size", None) == cells:
        rows = ["".join("C" if cliff else "." for cliff in row) for row in base._cliff]
        return [*rows[:-1], "S" + rows[-1][1:-1] + "G"]
    return None
