"""A problem whose data vary by stage."""

import numpy as np

from riskdp_gym.model import RiskMDP
from riskdp_gym.model.stages import StagedRows
from riskdp_gym.problems.registry import built_in, chance
from riskdp_gym.risk.schedule import Risk
from riskdp_gym.support.checks import require_memory, whole_number

# An invented day, from midnight: cheap nights, a morning peak, and a higher one in the evening.
_PRICES = (
    12, 11, 10, 10, 11, 14, 20, 28, 30, 26, 22, 19,
    17, 16, 17, 20, 27, 38, 45, 42, 33, 25, 18, 14,
)  # fmt: skip
_LOADS = (1,) * 7 + (2,) * 2 + (1,) * 8 + (3,) * 4 + (2,) * 2 + (1,)
_MOVES = {"hold": 0, "charge": 2, "discharge": -2}
_EFFICIENCY = 0.9


@built_in
def battery(
    levels: int = 10,
    outage: float = 0.05,
    horizon: int = 24,
    risk: Risk = "mean-cvar:0.5:0.2",
) -> RiskMDP:
    """A home battery trades at hourly prices, and backs the house up in an outage. The state is
    its charge, which starts half full and moves by up to 2 an hour. The cost is the bill, and the
    risk cost is the load left unserved. Selling at the evening peak pays, and leaves no reserve.
    Charging is 90% efficient, and the prices and loads are those of an invented day.
    """
    top = whole_number(levels, "levels", least=2) - 1
    require_memory(50_000.0 * levels, f"a battery with {levels:,} levels", "levels")
    outage = chance(outage, "outage")
    rows = []
    for hour, (cents, load) in enumerate(zip(_PRICES, _LOADS, strict=True)):
        for charge in range(levels):
            for control, move in enumerate(_MOVES.values()):
                after = min(max(charge + move, 0), top)
                if move and after == charge:
                    continue
                bought = (after - charge) / _EFFICIENCY if move > 0 else after - charge
                left, unserved = max(charge - load, 0), max(load - charge, 0)
                rows += [
                    (hour, charge, control, after, 1 - outage, cents / 100 * (load + bought), 0),
                    (hour, charge, control, left, outage, 0, unserved),
                ]
    stage, *columns = np.array(rows).T
    return RiskMDP(
        StagedRows(columns, stage.astype(np.int64), period=len(_PRICES)),
        horizon=horizon,
        risk=risk,
        initial_state=levels // 2,
        control_labels=list(_MOVES),
    )
