"""Drawing an episode, as text or as a picture."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from riskdp_gym.envs.core import AugmentedMDP
from riskdp_gym.limits.origin import places_of
from riskdp_gym.model.dynamics import outcomes_of
from riskdp_gym.model.horizon import is_endless
from riskdp_gym.model.settings import printable
from riskdp_gym.support.checks import Array

_WIDTH, _HEIGHT, _MARGIN, _HEADER = 512, 416, 16, 96
_INK, _AGENT, _TRACK, _CELL = "#1a1a1a", "#0072b2", "#d9d9d9", "#f2f2f2"
_TILES = {
    "G": "#009e73",
    "H": "#d55e00",
    "C": "#d55e00",
    "X": "#d55e00",
    "~": "#f0e442",
    "#": "#555555",
}
_BAR_CHARACTERS = 20


class Scene(NamedTuple):
    headline: str
    budget_line: str
    budget_share: float  # from the least risk to the top of the grid
    layout: tuple[str, ...] | None
    state: int
    state_labels: tuple[str, ...]
    memory_line: str = ""  # what a policy within limits remembers


def scene_of(core: AugmentedMDP, observation: Array, last_pair: int) -> Scene:
    control = outcomes_of(core.problem).pair_control[last_pair] if last_pair >= 0 else None
    return scene_at(core, observation[0], observation[1], float(core.budgets(observation)), control)


def scene_at(
    core: AugmentedMDP, stage: int, state: int, budget: float, control: int | None
) -> Scene:
    places = places_of(core.problem)
    problem, place = places.problem, int(places.state(np.array(state)))
    headline = "" if is_endless(problem) else f"stage {stage}/{problem.horizon}, "
    headline += f"state {problem.state_labels[place]}"
    if control is not None:
        headline += f", after control {problem.control_labels[control]}"
    budget_line, share = "no budget is enforced", 0.0
    if core.constrained:
        least, top = core.grid.budgets(state, stage)[[0, -1]]
        budget_line = f"budget left {budget:.4g} (least {least:.4g}, top {top:.4g})"
        share = (budget - least) / (top - least) if top > least else 0.0
    memory = places.columns(stage, np.array([state])).items()
    memory_line = ", ".join(f"{name}: {cells.item()}" for name, cells in memory)
    shown = problem.layout, place, problem.state_labels, printable(memory_line)
    return Scene(printable(headline), budget_line, share, *shown)


def as_text(scene: Scene) -> str:
    bar = ("#" * round(scene.budget_share * _BAR_CHARACTERS)).ljust(_BAR_CHARACTERS, "-")
    lines = [scene.headline, f"[{bar}] {scene.budget_line}", *filter(None, [scene.memory_line])]
    for y, row in enumerate(scene.layout or ()):
        cells = ("@" if y * len(row) + x == scene.state else tile for x, tile in enumerate(row))
        lines.append(printable("".join(cells)))
    return "\n".join(lines) + "\n"


def as_image(scene: Scene) -> Array:
    image = Image.new("RGB", (_WIDTH, _HEIGHT), "white")
    pen = ImageDraw.Draw(image)
    pen.text((_MARGIN, 12), scene.headline, _INK, _font(17))
    pen.text((_MARGIN, 40), scene.budget_line, _INK, _font(15))
    pen.text((_MARGIN, 81), scene.memory_line, _INK, _font(12))
    length = _WIDTH - 2 * _MARGIN
    pen.rectangle((_MARGIN, 66, _MARGIN + length, 80), _TRACK)
    pen.rectangle((_MARGIN, 66, _MARGIN + length * scene.budget_share, 80), _AGENT)
    _draw_states(pen, scene)
    return np.array(image)


def _draw_states(pen: ImageDraw.ImageDraw, scene: Scene) -> None:
    """The map, or else a tile for each state."""
    width, height = _WIDTH - 2 * _MARGIN, _HEIGHT - _HEADER - _MARGIN
    tiles = "".join(scene.layout) if scene.layout else scene.state_labels
    columns = len(scene.layout[0]) if scene.layout else math.ceil(math.sqrt(1.6 * len(tiles)))
    side = min(width / columns, height / math.ceil(len(tiles) / columns))
    left, border = (_WIDTH - side * columns) / 2, min(1.0, side / 10)

    def box(state: int, inset: float) -> tuple[float, float, float, float]:
        x, y = left + side * (state % columns), _HEADER + side * (state // columns)
        return x + inset, y + inset, x + side - inset, y + side - inset

    for state, tile in enumerate(tiles):
        pen.rectangle(box(state, border), _TILES.get(tile, _CELL) if scene.layout else _CELL)
    if scene.state < len(tiles):
        pen.ellipse(box(scene.state, side / 8 if side > 8 else -3), _AGENT)
    if side >= 20:
        for state, tile in enumerate(tiles):
            if not (scene.layout and tile in ".F#"):
                colour = "white" if state == scene.state else _INK
                text, size = printable(tile)[:8], int(min(side / 2.5, 1.2 * side / len(tile[:8])))
                pen.text(box(state, side / 2)[:2], text, colour, _font(max(size, 6)), anchor="mm")


@functools.cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size)
