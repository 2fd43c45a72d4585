"""What chooses actions, and the tools that compare them."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from planners.comparing.comparison import Comparison
    from planners.comparing.driver import compare
    from planners.comparing.learner import Learner
    from planners.confidence_report import Confidence
    from planners.dp.bound.lower import LowerBound, lower_bound
    from planners.dp.certificate import Certificate
    from planners.dp.gaps import gap
    from planners.dp.plan import Plan
    from planners.dp.solve import solve, solve_adaptive, solve_exact
    from planners.shield import Shield
    from planners.solution import Solution
    from planners.stored_agent import StoredAgent
    from planners.to_gap import solve_to_gap
    from planners.within import solve_within

__all__ = [
    "Certificate",
    "Comparison",
    "Confidence",
    "Learner",
    "LowerBound",
    "Plan",
    "Shield",
    "Solution",
    "StoredAgent",
    "compare",
    "gap",
    "lower_bound",
    "solve",
    "solve_adaptive",
    "solve_exact",
    "solve_to_gap",
    "solve_within",
]

# Names load on first use, so that `riskdp --help` does not wait for Numba.
_HOMES = {
    "dp.solve": ("solve", "solve_adaptive", "solve_exact"),
    "dp.plan": ("Plan",),
    "dp.bound.lower": ("LowerBound", "lower_bound"),
    "dp.certificate": ("Certificate",),
    "to_gap": ("solve_to_gap",),
    "dp.gaps": ("gap",),
    "confidence_report": ("Confidence",),
    "within": ("solve_within",),
    "shield": ("Shield",),
    "solution": ("Solution",),
    "stored_agent": ("StoredAgent",),
    "comparing.learner": ("Learner",),
    "comparing.comparison": ("Comparison",),
    "comparing.driver": ("compare",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"planners.{module}"), name)
    raise AttributeError(f"module 'planners' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
