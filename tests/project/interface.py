"""Describing the public interface as plain data, so that a release's can be stored."""

import dataclasses
import importlib
import inspect

import gymnasium as gym
import typer

import planners
import riskdp_gym as rg
from planners.cli.app import app
from tests.support import make, make_plain, riskdp_json

MODULES = ("riskdp_gym", "planners", "planners.baselines", "planners.rl", "planners.report.figures")
PAPER = "paper --budget 1.2 --regions 20"
LIMITED = "paper --limit cvar(risk_cost,0.1)<=1.6"
COMMANDS = (
    "demo",
    "problems",
    "problems paper",
    "solve paper --regions 20",
    f"solve {PAPER}",
    "solve paper --budget 1.2",
    f"validate {PAPER}",
    "validate paper --budget 1.2",
    f"compare {PAPER} --agents least-risk",
    f"simulate {PAPER} --episodes 10",
    "solve paper --horizon inf --discount 0.5 --budget 0.8",
    f"solve {LIMITED}",
    f"validate {LIMITED} --episodes 1000",
    f"simulate {LIMITED} --episodes 10",
)


def parameters():
    """For each public callable, [name, kind, default] of each parameter."""
    found = {}
    for path, item in _public():
        members = {path: item}
        if inspect.isclass(item):
            members |= {f"{path}.{name}": getattr(item, name) for name in _own_names(item)}
        for name, member in members.items():
            if callable(member) and not (inspect.isclass(member) and issubclass(member, Exception)):
                found[name] = list(map(_parameter, inspect.signature(member).parameters.values()))
    return found


def names():
    """Public classes with their attributes and bases, environment ids, and keys of `info`."""
    found = {f"id {name}" for name in gym.registry if name.startswith("riskdp_gym/")}
    problem = rg.load_problem("paper")
    plan = planners.solve(problem, 2)
    for path, item in _public():
        found.add(path)
        if inspect.isclass(item):
            found |= {f"{path}.{name}" for name in _own_names(item)}
            found |= {f"{path} is a {base.__name__}" for base in item.__mro__ if _is_named(base)}
            if dataclasses.is_dataclass(item):
                found |= {f"{path}.{field.name}" for field in dataclasses.fields(item)}
    for item in (problem, plan, planners.lower_bound(problem, 2)):
        found |= {f"a {type(item).__name__} has {name}" for name in dir(item) if name[0] != "_"}
    found |= {f"outcomes have {column}" for column in enumerate(problem.outcomes()._fields)}
    for kind, env in (("constrained", make()), ("plain", make_plain("paper"))):
        env.reset(seed=0)
        found |= {f"{kind} info {key}" for key in env.step(env.action_space.sample())[4]}
    for entry in riskdp_json("problems")["problems"]:
        found |= {f"{entry['name']} has {name}={v}" for name, v in entry["settings"].items()}
    return sorted(found)


def flags():
    commands = typer.main.get_command(app)
    return sorted(
        f"{name} {flag}"
        for name, command in {"riskdp": commands, **commands.commands}.items()
        for parameter in command.params
        for flag in (*parameter.opts, *parameter.secondary_opts)
    )


def json_keys():
    return sorted(
        {f"{line}: {key}" for line in COMMANDS for key in _keys(riskdp_json(*line.split()))}
    )


def _public():
    for path in MODULES:
        module = importlib.import_module(path)
        yield from ((f"{path}.{name}", getattr(module, name)) for name in module.__all__)


def _is_named(base):
    return base.__name__ in rg.__all__ or base.__module__ == "builtins"


def _own_names(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith(("riskdp_gym", "planners"))]
    return {name for base in ours for name in vars(base) if not name.startswith("_")}


def _parameter(parameter):
    default = parameter.default
    if default is parameter.empty:
        return [parameter.name, parameter.kind.name, "required"]
    is_plain = isinstance(default, int | float | str | tuple | None)
    return [parameter.name, parameter.kind.name, repr(default) if is_plain else "optional"]


def _keys(value, prefix=""):
    if isinstance(value, list) and value:
        yield from _keys(value[0], prefix)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield prefix + key
            yield from _keys(item, f"{prefix}{key}.")
