"""Problems from operations research."""

import math

from riskdp_gym.model import RiskMDP
from riskdp_gym.problems.registry import built_in, chance
from riskdp_gym.risk.schedule import Risk
from riskdp_gym.support.checks import real_number, require_memory, whole_number


@built_in
def pump(burst: float = 0.2, horizon: int = 12, risk: Risk = "cvar:0.5") -> RiskMDP:
    """A good pump wears, and a worn one can burst, which costs 2 and spills 10 litres of oil: the
    risk cost. Slowing it costs 1 and quarters the chance of a burst, and a repair costs 5.
    """
    burst = chance(burst, "burst")
    outcomes = [
        *((0, 0, 0, 0.7, 0, 0), (0, 0, 1, 0.3, 0, 0)),
        *((1, 0, 1, 1 - burst, 0, 0), (1, 0, 0, burst, 2, 10)),
        *((1, 1, 1, 1 - burst / 4, 1, 0), (1, 1, 0, burst / 4, 3, 10)),
        (1, 2, 0, 1, 5, 0),
    ]
    return RiskMDP(
        list(zip(*outcomes, strict=True)),
        horizon=horizon,
        risk=risk,
        state_labels=["good", "worn"],
        control_labels=["run", "slow", "repair"],
    )


@built_in
def machine_replacement(
    levels: int = 8,
    wear: float = 0.5,
    worst_failure: float = 0.3,
    replacement_cost: float = 4.0,
    horizon: int = 15,
    risk: Risk = "mean-cvar:0.5:0.2",
) -> RiskMDP:
    """A machine wears by levels, and a worn one costs more to run and fails more often. A failure
    has risk cost 1 and forces a replacement. A service costs 1 and undoes one level of wear.
    Running costs 0.05 a level, and the chance of failure grows with the square of the level.
    """
    top = whole_number(levels, "levels", least=2) - 1
    require_memory(3000.0 * levels, f"a machine with {levels:,} levels", "levels")
    wear, worst_failure = chance(wear, "wear"), chance(worst_failure, "worst_failure")
    price = real_number(replacement_cost, "replacement_cost")
    outcomes = []
    for level in range(levels):
        for control, (fee, after) in enumerate(
            [(0.0, level), (1.0, max(level - 1, 0)), (price, 0)]
        ):
            failure, cost = worst_failure * (after / top) ** 2, fee + 0.05 * after
            outcomes += [
                (level, control, after, (1 - failure) * (1 - wear), cost, 0),
                (level, control, min(after + 1, top), (1 - failure) * wear, cost, 0),
                (level, control, 0, failure, cost + price, 1),
            ]
    columns, labels = list(zip(*outcomes, strict=True)), ["run", "service", "replace"]
    return RiskMDP(columns, horizon=horizon, risk=risk, control_labels=labels)


@built_in
def inventory(
    capacity: int = 8,
    max_demand: int = 4,
    order_cost: float = 2.0,
    holding_cost: float = 0.4,
    shortage_cost: float = 1.0,
    horizon: int = 10,
    risk: Risk = "semideviation:0.5",
) -> RiskMDP:
    """A shop orders stock up to its capacity, then meets a binomial demand with p = 1/2. It pays
    for each order, for stock left over and for lost sales. The risk cost is the demand that it
    turns away. The state is the stock, and the control is the amount ordered.
    """
    size = (whole_number(capacity, "capacity") + 1) ** 2 * (
        whole_number(max_demand, "max_demand") + 1
    )
    require_memory(300.0 * size, f"an inventory of capacity {capacity:,}", "capacity")
    order_cost = real_number(order_cost, "order_cost")
    holding_cost = real_number(holding_cost, "holding_cost")
    shortage_cost = real_number(shortage_cost, "shortage_cost")
    sequences = pow(2, max_demand)
    law = [math.comb(max_demand, demand) / sequences for demand in range(max_demand + 1)]
    outcomes = []
    for stock in range(capacity + 1):
        for order in range(capacity - stock + 1):
            for demand, probability in enumerate(law):
                left, lost = max(stock + order - demand, 0), max(demand - stock - order, 0)
                cost = order_cost * (order > 0) + holding_cost * left + shortage_cost * lost
                outcomes.append((stock, order, left, probability, cost, lost))
    return RiskMDP(list(zip(*outcomes, strict=True)), horizon=horizon, risk=risk)
