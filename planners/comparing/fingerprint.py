"""Telling whether a stored run was made by the same learner, on the same problem."""

import functools
import hashlib
import inspect
import json
import sysconfig
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

from riskdp_gym.io.stored.npz import problem_to_archive
from riskdp_gym.io.stored.reader_facts import FACTS
from riskdp_gym.limits.origin import origin_of
from riskdp_gym.limits.recipes import MOVES
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.frozen import contents_of
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.model.stages import StageData
from riskdp_gym.model.user_values import function_values, source_of_values

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_OURS = ("planners", "riskdp_gym")


def fingerprint(value: Any) -> str:
    """A digest of `value`, with the code that it runs and the values that this code names.

    Installed libraries count by name alone. Files and other data that the code reads do not count.
    """
    return hashlib.sha256(repr(_describe(value, ())).encode()).hexdigest()[:10]


def problem_digest(problem: RiskMDP) -> str:
    """The reader's facts and a recipe's moves do not count: runs were stored before files held
    them.
    """
    archive = problem_to_archive(problem)
    header = {key: entry for key, entry in archive.header.items() if key not in FACTS}
    if "limits" in header:
        header["limits"] = {key: entry for key, entry in header["limits"].items() if key != MOVES}
    digest = hashlib.sha256(json.dumps(header).encode())
    for array in archive.arrays.values():
        is_text = array.dtype.kind == "U"  # a variable may be
        portable = array.dtype.newbyteorder("<") if is_text else "<f8"
        digest.update(np.ascontiguousarray(array, portable).tobytes())
    return digest.hexdigest()[:16]


def _describe(value: Any, above: tuple[int, ...]) -> Any:
    if id(value) in above:
        return "itself"
    each = functools.partial(_describe, above=(*above, id(value)))
    if isinstance(value, str | bytes | int | float | complex | types.NoneType):
        return value
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return sorted(repr((each(key), each(item))) for key, item in value.items())
    if isinstance(value, set | frozenset):
        return sorted(repr(each(item)) for item in value)
    if isinstance(value, Outcomes) and not value.extra.size:
        return each(value[:-1])
    if isinstance(value, StageData) and value.is_known is None:
        return each(value[:-1])
    if isinstance(value, list | tuple):
        return list(map(each, value))
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, each(value.co_consts)
    if isinstance(value, types.MethodType):
        return each((value.__func__, value.__self__))
    if isinstance(value, functools.partial):
        return each((value.func, value.args, value.keywords))
    if isinstance(value, staticmethod | classmethod | property):
        return each(getattr(value, "__func__", None) or getattr(value, "fget", None))
    if isinstance(value, types.ModuleType | types.FunctionType | types.BuiltinFunctionType | type):
        is_opaque = _is_installed(value)
        return getattr(value, "__qualname__", value.__name__) if is_opaque else each(_parts(value))
    if isinstance(value, RiskMDP):
        return each(("RiskMDP", _problem_fields(value), ""))
    state = getattr(value, "__dict__", None)
    text = repr(value) if state is None and " at 0x" not in repr(value) else ""
    return each((type(value), state, text))


def _problem_fields(problem: RiskMDP) -> dict[str, Any]:
    """Under the names that stored fingerprints were made with. A change here orphans those runs."""
    parts, settled = contents_of(problem)
    fields = {
        "horizon": parts.horizon,
        "discount": parts.discount,
        "state_labels": parts.state_labels,
        "control_labels": parts.control_labels,
        "initial_distribution": parts.initial_distribution,
        "terminal_cost": parts.terminal_cost,
        "terminal_risk_cost": parts.terminal_risk_cost,
        "end_states": parts.end_states,
        "layout": parts.layout,
        "_risk_discount": parts.stated_risk_discount,
        "_states_start": parts.is_start_stated,
        "_data": parts.data,
        "_schedule": parts.schedule,
        "_is_end": settled.is_end,
        "_is_trap": settled.is_trap,
        "_steps": settled.steps,
        "_outcomes": settled.outcomes,
    }
    only_if_used: dict[str, Any] = {
        "extra_costs": parts.extra_costs,
        "_variables": parts.variables,
        "_estimate": parts.estimate,
    }
    if source_of_values(problem) == "function":
        only_if_used["_values"] = "OwnValues", {"_values": function_values(problem)}, ""
    if origin := origin_of(problem):
        only_if_used["_link"] = origin.places.problem, origin.recipe
    return fields | {name: field for name, field in only_if_used.items() if field}


def _parts(value: Any) -> Any:
    if not isinstance(value, types.FunctionType):
        own = {
            name: item
            for name, item in vars(value).items()
            if not name.startswith("__") or callable(item)
        }
        return own, getattr(value, "__bases__", ())
    named = {
        name: value.__globals__[name]
        for name in _names(value.__code__)
        if name in value.__globals__
    }
    cells = inspect.getclosurevars(value).nonlocals
    return value.__code__, value.__defaults__, value.__kwdefaults__, cells, named


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(own) for own in code.co_consts if isinstance(own, types.CodeType))
    return set(code.co_names).union(*inner)


def _is_installed(value: Any) -> bool:
    module = inspect.getmodule(value)
    if module is None or module.__name__ == "__main__":
        return isinstance(value, types.BuiltinFunctionType)
    path = getattr(module, "__file__", None)
    return path is None or path.startswith(_LIBRARIES) or module.__name__.split(".")[0] in _OURS
