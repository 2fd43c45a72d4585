"""Until the end, with no discount: only policies that end with probability 1 are allowed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.model.ends import absorbed
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array, listed, read_only
from riskdp_gym.support.notes import note
from riskdp_gym.support.paths import distances, on_cycle

if TYPE_CHECKING:
    from riskdp_gym.model.mdp import RiskMDP
    from riskdp_gym.model.parts import Parts

_SIEVINGS = 20  # of the pairs that could be in a loop, before a linear programme decides
_SCALE_STEP = 1e4  # between the amounts of one such programme and the next


def ending_part(
    problem: "Parts", steps: Outcomes, is_end: Array, is_new: bool
) -> tuple[Outcomes, Array]:
    """The steps less the controls after which no policy is sure to end, and the *traps*: the states
    that have no others. Nothing leads to a trap any more, so it is left absorbing.
    """
    states, controls = problem.state_labels, problem.control_labels
    way_out = "give a discount, such as discount=0.95 (--discount 0.95), or a finite horizon"
    if not is_end.any():
        raise InputError(
            "with no horizon, totals need a discount below 1, or episodes that end; name "
            f"end_states (--until), or {way_out}"
        )
    if not problem.schedule.is_expectation:
        raise InputError(
            "with no horizon and no discount the risk measure must be the expectation, since a "
            f"nested tail measure of a loop can be infinite; use that, or {way_out}"
        )
    is_safe, state = _safe_pairs(steps, is_end), steps.pair_states()
    is_trap = np.bincount(state, is_safe) == 0
    if len(lost := problem.start_states[is_trap[problem.start_states]]):
        raise InputError(
            f"from the start {listed([states[x] for x in lost], 5)}, no policy ends with "
            f"probability 1; name more end_states (--until), or {way_out}"
        )
    if is_new and len(unsafe := np.flatnonzero(~is_safe & ~is_trap[state])):
        names = [f"{controls[steps.pair_control[a]]} in state {states[state[a]]}" for a in unsafe]
        note(
            f"control {listed(names, 5)} may lead to where the episode cannot be sure to end, so "
            "it is not admissible"
        )
    steps = absorbed(_restricted(steps, is_safe | is_trap[state]), is_trap)
    for name, amount in (("cost", steps.cost), ("risk cost", steps.risk_cost)):
        require_no_gaining_loop(steps, amount, name, states, controls)
    return steps, is_trap


def _safe_pairs(outcomes: Outcomes, is_end: Array) -> Array:
    """[pair]: after it, some policy still ends with probability 1."""
    rows, state, widths = outcomes.rows(), outcomes.pair_states(), np.diff(outcomes.outcome_start)
    pair = np.repeat(np.arange(len(state)), widths)
    is_safe, is_trap = np.ones(len(state), bool), np.zeros(len(is_end), bool)
    entries = np.argsort(rows.next_state, kind="stable")
    first_entry = np.searchsorted(rows.next_state[entries], np.arange(len(is_end) + 1))
    leaves = np.bincount(pair, rows.next_state != rows.state) > 0
    ways_out = np.bincount(state, leaves)
    while True:
        kept = is_safe[pair]
        is_cut_off = np.isinf(distances(rows.next_state[kept], rows.state[kept], is_end))
        if not (fresh := np.flatnonzero(is_cut_off & ~is_trap).tolist()):
            return is_safe & ~is_trap[state]
        is_trap[fresh] = True
        for trap in fresh:  # it grows, so that a long chain takes one search and not one a state
            for own in pair[entries[first_entry[trap] : first_entry[trap + 1]]].tolist():
                if is_safe[own]:
                    is_safe[own], x = False, state[own]
                    ways_out[x] -= leaves[own]
                    if ways_out[x] == 0 and not is_trap[x]:
                        is_trap[x] = True
                        fresh.append(x)


def _restricted(outcomes: Outcomes, is_kept: Array) -> Outcomes:
    """With only these pairs."""
    pairs = np.flatnonzero(is_kept)
    rows = outcomes.of_pairs(pairs)[2]
    arrays = (
        np.append(0, np.cumsum(is_kept))[outcomes.pair_start],
        outcomes.pair_control[pairs],
        np.append(0, np.cumsum(np.diff(outcomes.outcome_start)[pairs])),
        *(column[rows] for column in outcomes.by_outcome()),
    )
    return Outcomes(outcomes.stage_table, *map(read_only, arrays))


def ending_policy(outcomes: Outcomes, is_end: Array) -> Array:
    """A pair for each state that may bring it nearer the end, and does so most on average."""
    rows, first = outcomes.rows(), outcomes.pairs_at(0)[:-1]
    distance = distances(rows.next_state, rows.state, is_end)
    gain = distance[rows.state] - distance[rows.next_state]
    gets_nearer = np.logical_or.reduceat(gain > 0, outcomes.outcome_start[:-1])
    return np.lexsort((-outcomes.pair_means(gain), ~gets_nearer, outcomes.pair_states()))[first]


def has_totals(problem: "RiskMDP", pair: Array) -> bool:
    """Whether the stationary policy with these pairs is discounted, or ends from every state."""
    if problem.discount < 1:
        return True
    source, _, row = problem._outcomes.of_pairs(pair)
    is_resting = problem._is_end | problem._is_trap
    return bool(np.isfinite(distances(problem._outcomes.next_state[row], source, is_resting)).all())


def require_no_gaining_loop(
    outcomes: Outcomes, amount: Array, name: str, states: Sequence[str], controls: Sequence[str]
) -> None:
    """A policy could stay in a loop of negative mean `amount` as long as it liked, and then end."""
    mean = outcomes.pair_means(amount)
    is_negative = mean < -1e-12 * outcomes.pair_means(np.abs(amount))
    stays = np.ones(len(mean), bool)
    while (stays & is_negative).any():
        stays = looping_pairs(outcomes, stays, _SIEVINGS)
        if not (stays & is_negative).any():
            return
        pairs = np.flatnonzero(stays)
        largest = np.abs(mean[pairs]).max()
        share = _best_circulation(outcomes, pairs, mean[pairs] * (_SCALE_STEP / largest))
        if portable.dot(share, mean[pairs]) < -1e-9 * (portable.dot(share, np.abs(mean[pairs]))):
            loop, state = pairs[share > 1e-9], outcomes.pair_states()
            names = [
                f"{controls[outcomes.pair_control[a]]} in state {states[state[a]]}" for a in loop
            ]
            raise InputError(
                f"with no horizon and no discount, the {name} has no least value: a policy can "
                f"repeat control {listed(names, 5)} for ever, at a mean {name} of "
                f"{portable.dot(share, mean[pairs]):.6g} a step. Give a horizon or a discount"
            )
        # The programme cannot see a small gain beside large amounts, so ask again without those.
        stays &= np.abs(mean) < largest / _SCALE_STEP


def looping_pairs(outcomes: Outcomes, is_allowed: Array, rounds: int | None = None) -> Array:
    """[pair]: the allowed ones that a policy could repeat for ever, and use no others.

    If the `rounds` of sieving run out, some are left that it could not.
    """
    rows, start = outcomes.rows(), outcomes.outcome_start
    stays, count = is_allowed, outcomes.pair_start.shape[1] - 1
    for _ in range(rounds or len(is_allowed)):
        kept, before = np.repeat(stays, np.diff(start)), stays.sum()
        kept[kept] = on_cycle(rows.state[kept], rows.next_state[kept], count)
        stays = np.logical_and.reduceat(kept, start[:-1])
        if stays.sum() == before:
            break
    return stays


def _best_circulation(outcomes: Outcomes, pairs: Array, mean: Array) -> Array:
    """The long-run share of each of `pairs` in the loop of least mean, or zeros if none is."""
    from scipy import optimize, sparse

    position, _, row = outcomes.of_pairs(pairs)
    count, column = outcomes.pair_start.shape[1] - 1, np.arange(len(pairs))
    node = np.append(outcomes.pair_states()[pairs], outcomes.next_state[row])
    amounts = np.append(np.ones(len(pairs)), -outcomes.probability[row])
    flow = sparse.csr_array((amounts, (node, np.append(column, position))), (count, len(pairs)))
    limits = {"A_ub": np.ones((1, len(pairs))), "b_ub": [1], "A_eq": flow, "b_eq": np.zeros(count)}
    return optimize.linprog(mean, **limits).x
