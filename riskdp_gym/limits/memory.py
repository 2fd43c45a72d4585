"""What the state must remember for each kind of limit, and the charges that go with it.

A memory is a whole number, its *level*. The expected total of the charges, with a constant at the
start, is the limit's statistic times its sign. Where totals are rounded, it errs to a known side.

`base` has the memories of a mean and of a visit. `headroom` keeps a total on a lattice, and
`listed` keeps it exactly where it has few values. `version4` serves files of that version.
"""

from riskdp_gym.errors import InputError
from riskdp_gym.limits.base import Memory, Visited
from riskdp_gym.limits.headroom import Excess, Headroom, Passing
from riskdp_gym.limits.text import Limit
from riskdp_gym.limits.totals import total_of
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import has_binned_risk_costs, has_pooled_costs
from riskdp_gym.model.horizon import is_endless

__all__ = ["Excess", "Headroom", "Memory", "Passing", "Visited", "memory_of", "require_known_tail"]

_KINDS = {"mean": Memory, "visit": Visited, "cvar": Excess, "total": Passing}


def memory_of(problem: RiskMDP, limit: Limit) -> Memory:
    try:
        require_known_tail(problem, limit)
        if is_endless(problem):
            _require_one_discount(problem, limit)
        if limit.kind == "cvar" and limit.tail == 1:  # The mean of all totals needs no memory.
            return Memory(problem, limit)
        return _KINDS[limit.kind](problem, limit)
    except InputError as error:
        raise InputError(f"in the limit {limit.text!r}, {error}") from None


def require_known_tail(problem: RiskMDP, limit: Limit) -> None:
    """Pooling keeps only a column's mean, and bins keep only a bound from above."""
    way_out = "count the steps again with noisy=False"
    is_pooled = limit.subject in ("cost", "reward") and has_pooled_costs(problem)
    if is_pooled and limit.kind in ("cvar", "total"):
        raise InputError(
            f"the {limit.subject} is noisy and was pooled at its mean, which hides its tail; limit "
            f"its mean, make it the risk cost, or {way_out}"
        )
    is_binned = limit.subject == "risk_cost" and has_binned_risk_costs(problem)
    wants_more = (limit.sign < 0) != limit.relation.startswith("<")
    if is_binned and wants_more and limit.kind != "visit":
        raise InputError(
            "the risk cost is noisy and counts as the largest value in its bin, so it can be "
            f"limited only from above; {way_out}"
        )


def _require_one_discount(problem: RiskMDP, limit: Limit) -> None:
    """Otherwise its price would drift from stage to stage, and no stationary policy be best."""
    discount = 1.0 if limit.is_chance else total_of(problem, limit.subject).discount
    if discount != problem.discount:
        what = (
            "a chance is never discounted" if limit.is_chance else f"the discount is {discount:g}"
        )
        way_out = "end states and no discount" if limit.is_chance else "equal discounts"
        raise InputError(
            f"{what}, while the cost's discount is {problem.discount:g}. With no horizon, no "
            f"stationary policy can solve that mix; give a horizon, or {way_out}"
        )
