"""A battery behind an unreliable grid, over the 96 quarter-hours of a day.

The cost is the bill, and the risk cost is the energy that goes unserved, in kWh. Prices and loads
are ordinary floats, so hardly two episodes have the same total.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import riskdp_gym as rg

CAPACITY, EFFICIENCY, STAGES = 200, 0.92, 96
LIMITS = ("cvar(risk_cost, 0.05) <= 20", "chance(grid == 0 and charge == 0) <= 1%")

Control = int | str
"""With the grid up, the kWh to charge. With it down, whether to "serve" the load or "shed" some."""


class State(NamedTuple):
    charge: int
    price: int
    load: int
    grid: int


class _Flow(NamedTuple):
    charge: int
    cost: float
    unserved: float


@dataclass(frozen=True)
class Microgrid:
    """By default it has 2,870 states."""

    step_kwh: int = 5
    prices: int = 7
    loads: int = 5
    outage: float = 0.002
    recovery: float = 0.25

    def problem(self) -> rg.RiskMDP:
        start = State(100, self.prices // 2, self.loads // 2, 1)
        return rg.from_function(self._step, start, _controls, horizon=STAGES, terminal=_terminal)

    def _step(
        self, state: State, control: Control, stage: int
    ) -> Iterator[tuple[float, State, float, float]]:
        load = 10.3 + 3.1 * _peak(stage, 9, 3) + 6.7 * _peak(stage, 19, 2.5)
        load *= 0.8 + 0.4 * state.load / (self.loads - 1)
        if isinstance(control, str):
            charge, cost, unserved = self._on_battery(state, control, load)
        else:
            charge, cost, unserved = self._on_grid(state, control, load, stage)
        is_up = 1 - self.outage if state.grid else self.recovery
        for price, price_chance in _drift(state.price, self.prices, 0.1).items():
            for next_load, load_chance in _drift(state.load, self.loads, 0.15).items():
                chance = price_chance * load_chance
                yield chance * is_up, State(charge, price, next_load, 1), cost, unserved
                yield chance * (1 - is_up), State(charge, price, next_load, 0), cost, unserved

    def _on_grid(self, state: State, kwh: int, load: float, stage: int) -> _Flow:
        price = 0.112 + 0.071 * _peak(stage, 8, 2) + 0.183 * _peak(stage, 18.5, 2.2)
        price *= 0.6 + 0.8 * state.price / (self.prices - 1)
        bought = load + (kwh / EFFICIENCY if kwh > 0 else kwh * EFFICIENCY)
        bill = price * (bought if bought > 0 else 0.6 * bought)
        return _Flow(state.charge + kwh, bill + 0.01 * abs(kwh), 0.0)

    def _on_battery(self, state: State, control: str, load: float) -> _Flow:
        wanted = load if control == "serve" else 0.4 * load
        drawn = min(state.charge, math.ceil(wanted / EFFICIENCY / self.step_kwh) * self.step_kwh)
        return _Flow(state.charge - drawn, 0.01 * drawn, load - min(load, drawn * EFFICIENCY))


SMALL = Microgrid(step_kwh=10, prices=3, loads=3)
"""It has 378 states."""


def present_rule(state: State, stage: int) -> Control:
    """Charge at night, discharge in the evening, and keep a reserve."""
    if not state.grid:
        return "serve"
    if stage < 24 and state.charge <= CAPACITY - 10:
        return 10
    return -10 if 68 <= stage < 84 and state.charge >= 90 else 0


def _controls(state: State) -> list[Control]:
    if not state.grid:
        return ["serve", "shed"]
    return [kwh for kwh in (-20, -10, 0, 10, 20) if 0 <= state.charge + kwh <= CAPACITY]


def _terminal(state: State) -> float:
    return 0.125 * (100 - state.charge)


def _peak(stage: int, hour: float, width: float) -> float:
    return math.exp(-(((stage / 4 - hour) / width) ** 2))


def _drift(level: int, count: int, chance: float) -> dict[int, float]:
    """One level up or down, each with this chance, between two walls."""
    law: dict[int, float] = {}
    for move, share in ((-1, chance), (0, 1 - 2 * chance), (1, chance)):
        reached = min(max(level + move, 0), count - 1)
        law[reached] = law.get(reached, 0) + share
    return law
