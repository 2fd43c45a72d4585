"""The last steps of a log's episodes: which are true ends, and which can be counted."""

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.io.tables.labels import BLANK
from riskdp_gym.model.stages import ANY_STAGE
from riskdp_gym.support.checks import Array, counted
from riskdp_gym.support.notes import note

# The longest episodes met a time limit, if it is less likely than this that all ended by chance.
_COINCIDENCE = 0.05
# This many early last steps with unheard-of risk costs show that the risk lies in the ends.
_TELLING = 3


def numbered(*columns: Array) -> Array:
    """A number from 0 for each distinct row."""
    key = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, own = np.unique(column, return_inverse=True)
        key = np.unique(key * len(values) + own, return_inverse=True)[1]
    return key


def without_time_limit(
    name: str, ended: Array, pair: Array, next_state: Array, stage: Array
) -> tuple[Array, Array]:
    """Clears flags that only mark a fixed length. Also gives the steps that may be either."""
    is_final, unclear = stage == stage.max(), np.zeros(len(ended), bool)
    if stage.max() < 1 or not ended[is_final].all():
        return ended, unclear
    is_early = ~is_final & (stage != ANY_STAGE)

    def share_ended(key: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return (np.bincount(key, ended & is_early) / np.bincount(key, is_early))[key]

    # A next state that is known only where an episode goes on would beg the question.
    shows_states = (next_state[is_final] != BLANK).all()
    share = share_ended(numbered(pair, next_state) if shows_states else pair)
    chances = np.sort(np.nan_to_num(share[is_final], nan=1.0))
    # Where episodes do end by chance, some episode has to be the longest.
    if chances[int(ended[is_early].any()) :].prod() >= _COINCIDENCE:
        return ended, unclear
    if shows_states:
        share = np.where(np.isnan(share), share_ended(numbered(next_state)), share)
    # Whole pairs are left out, or their other outcomes would gain.
    unclear = is_final & np.isin(pair, pair[is_final & (share > 0) & (share < 1)])
    note(
        f"every episode that reaches {stage.max() + 1:,} steps has {name!r} set there. That was "
        "taken for a time limit, and is no chance of ending"
    )
    return ended & (~is_final | (share == 1)), unclear


def countable(ended: Array, unclear: Array, pair: Array, next_state: Array, stage: Array) -> Array:
    """Which steps to keep. One that goes on to an unknown state cannot be counted.

    Leaving out only those would make ends seem likelier than they are, so the pair's ends are left
    out in the same proportion.
    """
    is_lost = ~ended & (next_state == BLANK)
    keep = ~is_lost & ~unclear
    if keep.all():
        return keep
    may_go_on = np.isin(pair, pair[~ended])
    # These would have been lost had they not ended: they met the time limit as well.
    is_final = (stage == stage.max()) & (stage > 0)
    at_limit = is_final & is_lost[is_final].any()
    keep &= ~(at_limit & may_go_on & (next_state == BLANK))
    rest = ~at_limit & ~unclear
    lost, going, ends = (np.bincount(pair, own & rest) for own in (is_lost, ~ended, ended))
    surplus = np.rint(ends * lost / np.maximum(going, 1))
    rows = np.flatnonzero(ended & rest)
    rows = rows[np.lexsort([-rows, -stage[rows], pair[rows]])]
    rank = np.arange(len(rows)) - np.searchsorted(pair[rows], pair[rows])
    keep[rows[rank < surplus[pair[rows]]]] = False
    if not keep.any():
        raise InputError(
            "no step of the log has a known next state; add a column for it, or one named done "
            "for the steps that end an episode"
        )
    text = f"{counted(int((~keep).sum()), 'last step')} of episodes went uncounted: the log does "
    text += "not show what came next"
    if spared := int((~keep & ended & ~unclear).sum()):
        text += f", or for {spared:,} that ended, counting them would overstate the chance of that"
    note(text)
    return keep


def check_unflagged(keep: Array, stage: Array, risk_cost: Array) -> None:
    """With no flag, an episode that stops early may have ended, and ends are often the risk."""
    is_early = ~keep & (stage != ANY_STAGE) & (stage < stage.max())
    is_early[-1] = False  # the log itself stops there
    if not is_early.any():
        return
    text = (
        f"{counted(int(is_early.sum()), 'episode')} stopped before the longest did, and no column "
        "says whether they ended or were cut off"
    )
    advice = "add a column named terminated, or one for the next state"
    if (risk_cost[is_early] > risk_cost[keep].max()).sum() >= _TELLING:
        raise InputError(f"{text}; their last steps hold the largest risks, so {advice}")
    note(f"{text}. They were taken as cut off; if they ended, {advice}")
