"""What is known of Gymnasium's own wrappers."""

from typing import Any

from gymnasium import Wrapper, wrappers

_ONLOOKERS = (
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.HumanRendering,
    wrappers.TimeLimit,
)
_SB3_MONITOR = "stable_baselines3.common.monitor.Monitor"  # by name, so as not to import torch


def is_onlooker(wrapper: Any) -> bool:
    """Whether it leaves observations, actions and rewards as they are."""
    kind = type(wrapper)
    return kind in _ONLOOKERS or f"{kind.__module__}.{kind.__name__}" == _SB3_MONITOR


def time_limit(wrapper: wrappers.TimeLimit[Any, Any]) -> int:
    return wrapper._max_episode_steps


def layers_of(env: Any) -> list[Any]:
    """The wrappers from the outermost in, and last the environment itself."""
    return [env, *layers_of(env.env)] if isinstance(env, Wrapper) else [env]
