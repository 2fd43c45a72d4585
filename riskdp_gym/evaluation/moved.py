"""The modules in which earlier releases defined public classes, since pickles name those."""

import sys
import types
from typing import Any

_FORMER_HOMES = {
    "exact": ("Evaluation",),
    "policy": ("TablePolicy",),
    "rollouts": ("Simulation",),
    "stepping": ("Episodes",),
    "traces": ("Traces",),
    "verdict": ("LimitCheck", "Validation"),
}


def keep_former_homes(public: dict[str, Any]) -> None:
    """Put each of these `public` classes where it used to be, too."""
    for home, names in _FORMER_HOMES.items():
        path = f"riskdp_gym.evaluation.{home}"
        module = sys.modules.setdefault(path, types.ModuleType(path))
        for name in names:
            setattr(module, name, public[name])
