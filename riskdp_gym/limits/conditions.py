"""The states that a text names: by label, or by comparisons joined with and, or and not."""

import contextlib
import difflib
import operator
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.rounding_errors import differ_by_rounding
from riskdp_gym.support.checks import Array, listed

_TOKEN = re.compile(r"""\s*("[^"]*"|'[^']*'|[<>=!]=|&&|\|\||[<>=!&|(),]|[^\s<>=!&|(),"']+)""")
_AND, _OR, _NOT = ("and", "&", "&&", ","), ("or", "|", "||"), ("not", "!")
_RELATIONS = {
    "==": operator.eq, "=": operator.eq, "!=": operator.ne,
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
}  # fmt: skip
_SYNTAX = (*_AND, *_OR, *_NOT, *_RELATIONS, "(", ")", "")


def states_where(problem: RiskMDP, text: str, as_written: bool = True) -> Array:
    """[state]: whether it meets the condition.

    Unless numbers compare `as_written`, their last bits count, as they did for files of version 4.
    """
    if text not in problem.state_labels or text in problem.variables:
        return _Parser(problem, text, as_written).whole()
    if "=" in text:  # a label that spells out variables names all states that have those values
        with contextlib.suppress(InputError):
            return _Parser(problem, text, as_written).whole()
    return np.array(problem.state_labels) == text


def offered(wrong: str, names: Sequence[str]) -> str:
    """The names that exist, the nearest to `wrong` first."""
    near = difflib.get_close_matches(wrong, names[:10_000])
    return listed([*near, *(name for name in names if name not in near)], 12)


class _Parser:
    """Recursive descent. Each rule gives the states in which its part holds."""

    def __init__(self, problem: RiskMDP, text: str, as_written: bool) -> None:
        self._as_written = as_written
        self._problem, self._tokens = problem, _TOKEN.findall(text)[::-1]
        if rest := _TOKEN.sub("", text).strip():
            raise InputError(f"the quotation mark {rest[0]} is not closed")

    def whole(self) -> Array:
        try:
            holds = self._any()
        except RecursionError:
            raise InputError("the condition is nested too deeply") from None
        if self._tokens:
            raise InputError(f"the condition should end before {self._next()!r}")
        return holds

    def _next(self) -> str:
        return self._tokens[-1] if self._tokens else ""

    def _takes(self, options: Sequence[str]) -> bool:
        return self._next() in options and bool(self._tokens.pop())

    def _any(self) -> Array:
        holds = self._all()
        while self._takes(_OR):
            holds = holds | self._all()
        return holds

    def _all(self) -> Array:
        holds = self._one()
        while self._takes(_AND):
            holds = holds & self._one()
        return holds

    def _one(self) -> Array:
        if self._takes(_NOT):
            return ~self._one()
        if self._takes(["("]):
            holds = self._any()
            if not self._takes([")"]):
                raise InputError("a bracket is not closed")
            return holds
        left = self._term()
        if self._next() not in _RELATIONS:
            return self._named(left.strip("'\""))
        holds = np.ones(self._problem.n_states, bool)
        while self._next() in _RELATIONS:  # as in 2 <= level < 5
            relation, right = self._tokens.pop(), self._term()
            holds, left = holds & self._compared(left, relation, right), right
        return holds

    def _term(self) -> str:
        words = []
        while self._next() not in _SYNTAX:
            words.append(self._tokens.pop())
        if not words:
            place = f"before {self._next()!r}" if self._tokens else "at the end of the condition"
            raise InputError(f"a name or a number is missing {place}")
        return " ".join(words)

    def _named(self, name: str) -> Array:
        variables, labels = self._problem.variables, self._problem.state_labels
        if name in variables and variables[name].dtype == bool:
            return variables[name]
        if name in labels:
            return np.array(labels) == name
        if name in variables:
            raise InputError(f"the variable {name} needs a comparison, such as {name} == 0")
        raise InputError(f"no state or variable is named {name!r}; {self._offer(name)}")

    def _compared(self, left: str, relation: str, right: str) -> Array:
        one, other = self._variable(left), self._variable(right)
        if one is None and other is None:
            name = right if _is_number(left) else left
            hint = "; a total is written total(cost) > 10" * ("cost" in name or "reward" in name)
            raise InputError(f"no variable is named {name!r}; {self._offer(name)}{hint}")
        sides: list[Any] = [
            self._constant(left, right, other) if one is None else one,
            self._constant(right, left, one) if other is None else other,
        ]
        is_text = [np.asarray(side).dtype.kind == "U" for side in sides]
        if any(is_text) and (not all(is_text) or relation not in ("==", "=", "!=")):
            raise InputError(f"{left} {relation} {right} takes a text as a number")
        holds = _RELATIONS[relation](*sides)
        if self._as_written and any(np.asarray(side).dtype.kind == "f" for side in sides):
            # As written, 0.4 - 0.1 - 0.1 - 0.1 is 0.1, so it compares as equal numbers do.
            holds[differ_by_rounding(*sides)] = _RELATIONS[relation](0, 0)
        for side in sides:  # a state that lacks a variable meets no comparison of it
            holds &= side != "" if all(is_text) else side == side
        return holds

    def _variable(self, name: str) -> Array | None:
        if name == "state" and name not in self._problem.variables:
            labels = np.array(self._problem.state_labels)
            return labels.astype(float) if all(map(_is_number, labels)) else labels
        return self._problem.variables.get(name)

    def _constant(self, text: str, name: str, values: Any) -> Any:
        if values.dtype.kind == "U":
            if (word := text.strip("'\"")) in values:
                return word
            known = offered(word, [own for own in np.unique(values).tolist() if own])
            raise InputError(f"{name} is never {word!r}; it is one of {known}")
        if text.lower() in ("true", "false"):
            return text.lower() == "true"
        if not _is_number(text):
            raise InputError(f"{text!r} is neither a number nor a variable; {self._offer(text)}")
        return float(text)

    def _offer(self, wrong: str) -> str:
        variables = list(self._problem.variables)
        known = f"the variables are {offered(wrong, variables)}, and " * bool(variables)
        labels = self._problem.state_labels
        if variables and any("=" in label for label in labels[:2]):
            return known.removesuffix(", and ")
        return f"{known}the states are {offered(wrong, labels)}"


def _is_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False
