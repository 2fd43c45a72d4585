"""Problems on a text map, where a move may slip sideways."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from riskdp_gym.errors import InputError
from riskdp_gym.model import RiskMDP
from riskdp_gym.problems.registry import built_in, chance
from riskdp_gym.risk.schedule import Risk
from riskdp_gym.support.checks import real_number

_MOVES = {"left": (0, -1), "down": (1, 0), "right": (0, 1), "up": (-1, 0)}

Map = str | Sequence[str]
"""Rows of tiles: a list, or text with `/` or a line break between rows."""


class _World(NamedTuple):
    tiles: str  # all that the map may hold
    final: str  # where the episode is over
    sends_back: str  # where the agent returns to the start
    charges: Callable[[str], tuple[float, float]]  # the cost and risk cost of a move onto a tile
    unfinished_cost: float = 0.0  # paid at the horizon, anywhere but on the goal


@built_in
def frozen_lake(
    layout: Map = "SFFF/FHFH/FFFH/HFFG",
    slip: float = 2 / 3,
    horizon: int = 20,
    risk: Risk = "semideviation:0.2",
) -> RiskMDP:
    """Gymnasium's slippery 4x4 lake. Reaching the goal G costs -1, and falling into a hole H has
    risk cost 1. Hurrying reaches the goal in time more often, and falls in more often too.
    """
    world = _World("SFHG", "HG", "", lambda tile: (-float(tile == "G"), float(tile == "H")))
    return _build(world, layout, slip, horizon, risk)


@built_in
def cliff_walk(
    layout: Map = "......../......../......../SCCCCCCG",
    slip: float = 0.1,
    horizon: int = 20,
    risk: Risk = "semideviation:0.5",
) -> RiskMDP:
    """A walk to the goal G along a cliff C. Each move costs 1. A fall has risk cost 1 and sends the
    walker back to S. The edge is the short way, and the far side is the safe one.
    """
    world = _World("S.CG", "G", "C", lambda tile: (1.0, float(tile == "C")))
    return _build(world, layout, slip, horizon, risk)


@built_in
def rover(
    layout: Map = "........./..##.#.../S.~~~~~.G/..~X~X~../.........",
    slip: float = 0.1,
    unfinished_cost: float = 20.0,
    horizon: int = 20,
    risk: Risk = "mean-cvar:0.5:0.3",
) -> RiskMDP:
    """A rover drives from S to G among rocks #. Each move costs 1, and not arriving in time costs
    more. Sand ~ wears it (risk cost 0.1), and a crater X ends the trip (risk cost 1).
    """
    wear = {"~": 0.1, "X": 1.0}
    penalty = real_number(unfinished_cost, "unfinished_cost")
    world = _World("S.#~XG", "XG", "", lambda tile: (1.0, wear.get(tile, 0.0)), penalty)
    return _build(world, layout, slip, horizon, risk)


def _build(world: _World, layout: Map, slip: float, horizon: int, risk: Risk) -> RiskMDP:
    rows = _read_map(layout, world.tiles)
    tiles, width, slip = "".join(rows), len(rows[0]), chance(slip, "slip")
    start, moves = tiles.index("S"), list(_MOVES.values())

    def target(state: int, move: tuple[int, int]) -> int:
        y, x = state // width + move[0], state % width + move[1]
        is_open = 0 <= y < len(rows) and 0 <= x < width and rows[y][x] != "#"
        return y * width + x if is_open else state

    outcomes = []
    for state, tile in enumerate(tiles):
        for control in range(len(moves)):
            if tile in world.final + "#":
                outcomes.append((state, control, state, 1.0, 0.0, 0.0))
                continue
            for turn, probability in ((0, 1 - slip), (-1, slip / 2), (1, slip / 2)):
                reached = target(state, moves[(control + turn) % len(moves)])
                next_state = start if tiles[reached] in world.sends_back else reached
                charges = world.charges(tiles[reached])
                outcomes.append((state, control, next_state, probability, *charges))
    return RiskMDP(
        list(zip(*outcomes, strict=True)),
        horizon=horizon,
        risk=risk,
        initial_state=start,
        terminal_cost=[world.unfinished_cost * (tile != "G") for tile in tiles],
        control_labels=list(_MOVES),
        layout=rows,
    )


def _read_map(layout: Map, tiles: str) -> list[str]:
    text = "/".join(map(str, layout)) if isinstance(layout, list | tuple) else str(layout)
    rows = text.replace("/", " ").split()
    for number, row in enumerate(rows, start=1):
        if len(row) != len(rows[0]):
            raise InputError(f"row {number} of the layout has {len(row)} tiles, not {len(rows[0])}")
        if unknown := set(row) - set(tiles):
            raise InputError(
                f"row {number} of the layout has {min(unknown)!r}; the tiles are {tiles}"
            )
    if text.count("S") != 1:
        raise InputError(f"the layout must have one start S, not {text.count('S')}")
    return rows
