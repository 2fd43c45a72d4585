"""A breadth-first search through the states that a user's function can reach."""

import itertools
import math
from array import array
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.io.functions.calls import (
    OUTCOME,
    Fault,
    amount,
    blamed,
    parts_of,
    shown,
    with_stage,
)
from riskdp_gym.io.functions.growth import Watch
from riskdp_gym.io.functions.numbering import Numbering
from riskdp_gym.model import OutcomeRows
from riskdp_gym.model.rounded import MOST_OFF
from riskdp_gym.model.rounding_errors import Representatives
from riskdp_gym.model.stages import StagedRows
from riskdp_gym.model.values import label_of
from riskdp_gym.support.checks import Array
from riskdp_gym.support.progress import Progress

_MOST_ITEMS = 1_000_000  # from one call, which may be to a generator without end
_FAST = frozenset({float, int, bool, np.float64, np.int64})


class Explorer:
    """Where a function takes the stage, a state is explored at each stage at which it can occur.
    Otherwise it is explored once.
    """

    def __init__(self, step: Any, controls: Any, is_end: Callable[[Any], Any] | None) -> None:
        self.states, self.controls = Numbering("state"), Numbering("control")
        self._step, self.by_stage = with_stage(step, "step", ("state", "control"))
        self._ends = is_end
        self._controls_of: Any = None
        if callable(controls) and not isinstance(controls, Iterable):  # an Enum is both
            self._controls_of, uses_stage = with_stage(controls, "controls", ("state",))
            self.by_stage |= uses_stage
        else:
            try:
                self._everywhere = self._numbered(controls)
            except Fault:
                raise InputError(
                    "controls must be a list of at least one control, or a function of the state "
                    f"that gives one, not {shown(controls)}"
                ) from None
        self._clear()

    def _clear(self) -> None:
        self.is_end: list[bool] = []
        self._pairs = array("q")  # stage, state, control, number of outcomes
        self._reached = array("q")
        self._amounts = array("d")  # probability, cost, risk cost
        self._extras: dict[Any, tuple[array[int], array[float]]] = {}  # rows and values

    def start_again(self, representatives: Representatives) -> None:
        """Forget all that was explored. From now on, states that differ by rounding are one."""
        self.states = Numbering("state", representatives)
        if self._controls_of is not None:
            self.controls = Numbering("control")
        self._clear()

    def run(self, horizon: float, max_states: int | None) -> tuple[Any, Any] | None:
        """From the states that have been numbered so far.

        It gives up once it finds two states that differ only by rounding, and returns them. It
        looks for those whenever the states have doubled, which keeps the work linear.
        """
        next_look = 2
        watch = Watch(self.states.values, max_states, horizon == math.inf)
        layer: Any = range(len(self.states))
        total = int(horizon) if self.by_stage else 0
        with Progress("Exploring the states", total) as progress:
            for stage in itertools.count():
                self._find_ends()
                layer = [state for state in layer if not self.is_end[state]]
                if stage == horizon or not layer:
                    return self.states.twins()
                known, first_row = len(self.states), len(self._reached)
                for done, state in enumerate(layer):
                    self._explore(state, stage)
                    if len(self.states) >= next_look:
                        if twins := self.states.twins():
                            return twins
                        next_look = min(2 * len(self.states), watch.most_states + 1)
                    watch.after_state(len(self._reached))
                    progress.within_step(done / len(layer))
                watch.after_stage(stage)
                progress.advance()
                layer = range(known, len(self.states))
                if self.by_stage:
                    layer = sorted(set(self._reached[first_row:]))
        return None

    def rows(self) -> tuple[StagedRows, dict[Any, Array]]:
        """The outcomes, and their extra costs. One that an outcome does not name is 0."""
        *keys, widths = np.array(self._pairs).reshape(-1, 4).T
        stage, state, control = (np.repeat(key, widths) for key in keys)
        amounts = np.array(self._amounts).reshape(-1, 3).T
        rows = OutcomeRows(state, control, np.array(self._reached), *amounts)
        extras = {
            name: np.bincount(own, values, len(state))
            for name, (own, values) in self._extras.items()
            if own
        }
        is_partial = self.by_stage or len(np.unique(keys[1])) < len(self.states)
        return StagedRows(rows, stage if self.by_stage else None, partial=is_partial), extras

    def place(self, state: int, control: int | None = None, stage: int | None = None) -> str:
        parts = [f"state {_named(self.states.values[state])}"]
        if control is not None:
            parts.append(f"control {_named(self.controls.values[control])}")
        return ", ".join(parts + [f"stage {stage}"] * (stage is not None))

    def _find_ends(self) -> None:
        for state in range(len(self.is_end), len(self.states)):
            try:
                self.is_end.append(bool(self._ends and self._ends(self.states.lend(state))))
            except Exception as error:
                blame = blamed(error, "ends", self.place(state))
                raise blame from blame.__cause__

    def _explore(self, state: int, stage: int) -> None:
        control, first_row = None, len(self._reached)
        try:
            if self._controls_of is None:
                controls = self._everywhere
            else:
                controls = self._numbered(self._controls_of(self.states.lend(state), stage))
            for control in controls:
                self._take(state, control, stage)
        except MemoryError:
            raise
        except Exception as error:
            name = "controls" if control is None else "step"
            blame = blamed(error, name, self.place(state, control, stage))
            raise blame from blame.__cause__
        if len(self._reached) == first_row:
            raise InputError(
                f"{self.place(state, None, stage)}: every control has an infinite cost, which "
                "forbids it; if episodes end here, name the state in ends="
            )

    def _numbered(self, controls: Any) -> list[int]:
        if isinstance(controls, str) or not isinstance(controls, Iterable):
            raise Fault(f"gave {shown(controls)}, and not a list of controls")
        if isinstance(controls, set | frozenset):  # whose order may differ from run to run
            controls = sorted(controls, key=label_of)
        given = list(itertools.islice(controls, _MOST_ITEMS))
        if not given:
            raise Fault("gave no control; if episodes end here, name the state in ends=")
        if len(given) == _MOST_ITEMS:
            raise Fault(f"gave {_MOST_ITEMS:,} controls, and may never stop")
        return list(dict.fromkeys(_number(self.controls, own) for own in given))

    def _take(self, state: int, control: int, stage: int) -> None:
        """Add the rows of one call. Each is read as it comes, since the next may change it."""
        given = self._step(self.states.lend(state), self.controls.lend(control), stage)
        if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
            raise Fault(f"returned {shown(given)}; it must yield outcomes, each {OUTCOME}")
        states, rows, amounts = self.states, self._reached, self._amounts
        known, first_row, total, count, is_forbidden = len(states), len(rows), 0.0, 0, False
        for count, outcome in enumerate(given, 1):
            extras, is_plain = None, type(outcome) is tuple and len(outcome) == 4
            if is_plain:  # the usual case is checked in place, which saves most of the time
                p, reached, cost, risk = outcome
                is_plain = type(p) in _FAST and type(cost) in _FAST and type(risk) in _FAST
            if not (is_plain and 0 < p <= 1 and -1e300 < cost < 1e300 and -1e300 < risk < 1e300):
                p, reached, cost, risk, extras = parts_of(outcome)
                is_forbidden |= cost == math.inf and (p > 0 or total == 0)
            if count == _MOST_ITEMS:
                raise Fault(f"gave {count:,} outcomes, and may never stop; cut off the tail")
            if p > 0:
                if extras:
                    self._add_extras(extras)
                rows.append(_number(states, reached))
                amounts.extend((p, cost, risk))
                total += p
        # An outcome that cannot happen forbids nothing, unless there is no other.
        if is_forbidden and (total == 0 or math.inf in amounts[3 * first_row + 1 :: 3]):
            self._forget_after(known, first_row)
        elif not count:
            raise Fault("gave no outcome; to rule a control out, leave it out of controls(state)")
        elif abs(total - 1) > MOST_OFF:  # the problem itself judges what rounding may explain
            raise Fault(f"gave probabilities that sum to {total:.10g}, not 1")
        else:
            self._pairs.extend((stage, state, control, len(rows) - first_row))

    def _add_extras(self, extras: Mapping[Any, Any]) -> None:
        for name, value in extras.items():
            if name not in self._extras:
                self._extras[name] = array("q"), array("d")
            rows, values = self._extras[name]
            is_plain = type(value) is float and value == value
            values.append(value if is_plain else amount(value, f"extra cost {name!r} as"))
            rows.append(len(self._reached))

    def _forget_after(self, n_states: int, n_rows: int) -> None:
        self.states.forget_after(n_states)
        del self._reached[n_rows:], self._amounts[3 * n_rows :]
        for rows, values in self._extras.values():
            while rows and rows[-1] >= n_rows:
                del rows[-1], values[-1]


def _number(numbering: Numbering, value: Any) -> int:
    try:
        return numbering.number(value)
    except InputError as error:
        raise Fault(f"gave what cannot be used: {error}") from None


def _named(value: Any) -> str:
    label = label_of(value)
    return f"({label})" if "=" in label else label
