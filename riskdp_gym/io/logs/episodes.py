"""Which rows of a log follow one another, and where its episodes start."""

from typing import NamedTuple

import numpy as np

from riskdp_gym.io.logs.columns import Clues
from riskdp_gym.io.tables.labels import BLANK
from riskdp_gym.io.tables.table import Table
from riskdp_gym.model.stages import ANY_STAGE
from riskdp_gym.support.checks import Array, counted
from riskdp_gym.support.notes import note

NO_ROW = -1

# Rows are in order if they break the chain of states at most this often, relative to shuffled ones.
_BREAKS_IN_ORDER = 0.1
# So many coincidences in a row are a pattern.
_TELLING = 5


class Episodes(NamedTuple):
    following: Array  # the row of the episode's next step, or `NO_ROW`
    stage: Array
    is_start: Array | None


def episodes_of(table: Table, clues: Clues) -> Episodes:
    count = len(clues.state)
    has_blanks = clues.stage is not None and (clues.stage == ANY_STAGE).any()
    clock = clues.counter if clues.stage is None or has_blanks else clues.stage
    order, is_first = _runs(table, clues, clock)
    run, first = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
    stage, is_gap = clues.stage, np.zeros(count - 1, bool)
    if clock is not None:
        tick = np.diff(clock[order])
        stride = 1 if clock is stage else _stride(tick[~is_first[1:]])
        is_gap = ~is_first[1:] & (tick > stride)
        if stage is None and stride == 1 and _restarts(clock[order[first]], order[first]):
            stage = clock

    is_linked = ~is_first[1:] & ~is_gap
    is_broken, is_ordered = _breaks(table, clues, order, is_linked)
    following = np.full(count, NO_ROW)
    if is_ordered:
        following[order[:-1][is_linked & ~is_broken]] = order[1:][is_linked & ~is_broken]

    if stage is not None:
        shows_episodes = clues.episode is not None or (following != NO_ROW).any()
        role = "step" if clues.stage is None else "stage"
        stage = _from_zero(table.columns[role].name, stage, shows_episodes or role == "step")
        return Episodes(following, stage, stage == 0 if (stage == 0).any() else None)
    stage = np.full(count, ANY_STAGE)
    if (
        clues.episode is None
        and len(first) == 1
        and (clues.is_last is None or not clues.is_last.any())
    ):
        return Episodes(following, stage, None)
    if not is_ordered:
        note(
            "the log's rows are not consecutive steps, so it shows neither where episodes start "
            "nor whether a time limit ended them; a column named stage would"
        )
        return Episodes(following, stage, None)
    # After a missing row, the stage is unknown.
    missed = np.append(0, np.cumsum(is_broken | is_gap))
    is_known = missed == missed[first][run]
    stage[order[is_known]] = (np.arange(count) - first[run])[is_known]
    return Episodes(following, stage, stage == 0)


def _runs(table: Table, clues: Clues, clock: Array | None) -> tuple[Array, Array]:
    """The rows in the order of their episodes, and which of those begin one."""
    key = clues.key
    order = np.argsort(key, kind="stable")
    is_same = np.diff(key[order]) == 0
    if clock is not None:
        by_time = np.lexsort([clock, key])
        # Without episodes, equal keys say little, and only a log written backwards is sorted.
        may_sort = clues.episode is not None or (np.diff(clock[order])[is_same] < 0).all()
        if may_sort and np.diff(clock[by_time])[is_same].all():
            order = by_time
    is_apart = np.diff(order) != 1
    goes_on = is_same.copy()
    if clues.is_last is not None:
        goes_on &= ~clues.is_last[order[:-1]]
    if clock is not None:
        tick = np.diff(clock[order])
        is_stuck = goes_on & (tick == 0) & (clock[order[1:]] > clock.min())
        if clues.next_state is None and is_stuck.any():
            role = "stage" if clock is clues.stage else "step"
            raise table.fault(
                order[1:][is_stuck][0],
                role,
                "comes twice in a row, so the rows are not consecutive steps; add a column for "
                "the next state, or one named episode or env that tells the episodes apart",
            )
        # Within an episode, the stage may go round a period.
        is_cycle = (tick < 0) & ~is_apart & (clues.episode is not None and clock is clues.stage)
        goes_on &= (tick > 0) | is_cycle
    elif clues.episode is not None and not clues.stream.any() and clues.is_last is None:
        # Episodes take turns row by row. Numbers that return in blocks are those of another run.
        returns = goes_on & is_apart
        if 0 < returns.sum() < goes_on.sum() / 2:
            row = order[1:][returns].min()
            note(f"{table.place(row, 'episode')}: this episode came before; taken for a new one")
            goes_on &= ~is_apart
    return order, np.append(True, ~goes_on)


def _stride(ticks: Array) -> float:
    """By how much a counter rises at a step, or infinity if that varies."""
    if not len(ticks):
        return 1
    least = ticks.min()
    return float(least) if (ticks == least).mean() > 0.5 else np.inf


def _restarts(begins: Array, rows: Array) -> bool:
    """Whether a counter counts within episodes, which begin at these values and rows.

    One that runs through the log also begins several episodes at 0, one for each environment, but
    not the latest.
    """
    is_lowest = begins == begins.min()
    is_usual = is_lowest[rows.argmax()] and is_lowest.mean() >= 0.5
    return bool(len(begins) > 1 and begins.min() in (0, 1) and is_usual)


def _breaks(table: Table, clues: Clues, order: Array, is_linked: Array) -> tuple[Array, bool]:
    """Where a step does not begin in the last one's next state, and whether that is rare."""
    if clues.next_state is None:
        return np.zeros(len(is_linked), bool), True
    reached, state = clues.next_state[order[:-1]], clues.state[order[1:]]
    is_known = reached != BLANK
    if not is_known.any():
        return np.zeros(len(is_linked), bool), True
    size = max(reached.max(), state.max()) + 1
    shares = [
        np.bincount(own[is_known], minlength=size) / is_known.sum() for own in (reached, state)
    ]
    by_chance = 1 - shares[0] @ shares[1]
    differs = is_known & (reached != state)
    is_ordered = (differs & is_linked).sum() <= _BREAKS_IN_ORDER * by_chance * is_linked.sum()
    if clues.is_last is not None and is_ordered:
        seams = clues.is_last[order[:-1]] & is_known & (np.diff(clues.stream[order]) == 0)
        is_varied = len(np.unique(clues.state[order[:-1]][seams])) > 1
        if is_varied and seams.sum() * by_chance >= _TELLING and not differs[seams].any():
            note(
                f"all {counted(int(seams.sum()), 'episode')} end in the state in which the next "
                "begins. If the environment resets itself, log its final observation as the "
                f"{table.columns['next state'].name}, and leave out any step that only resets it"
            )
    return differs & is_linked, bool(is_ordered)


def _from_zero(name: str, stage: Array, shows_episodes: bool) -> Array:
    known = stage[stage != ANY_STAGE]
    if not len(known) or known.min() == 0:
        return stage
    if known.min() == 1 and shows_episodes:
        note(f"the log's column {name!r} counts from 1, so its 1 was read as stage 0")
        return np.where(stage == ANY_STAGE, ANY_STAGE, stage - 1)
    note(
        f"the log's column {name!r} begins at {known.min()}, and stages are numbered from 0, so "
        "the log shows no start of an episode"
    )
    return stage
