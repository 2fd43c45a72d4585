"""A problem written out: in words for a reader, and as the arguments that make it again."""

from typing import TYPE_CHECKING, Any

from riskdp_gym.model.horizon import is_endless, spelled_horizon
from riskdp_gym.model.stages import StagedRows

if TYPE_CHECKING:
    from riskdp_gym.model.mdp import RiskMDP

_MEASURES_SHOWN = 4


def describe_stages(problem: "RiskMDP") -> str:
    """The horizon, with the discounts and data by stage where there are any."""
    phrases = ["no horizon" if is_endless(problem) else f"horizon {problem.horizon}"]
    if len(problem._outcomes.pair_start) > 1:
        phrases.append("data by stage")
    if problem.discount < 1:
        phrases.append(f"discount {problem.discount:.6g}")
    if problem.risk_discount != problem.discount:
        phrases.append(f"risk discount {problem.risk_discount:.6g}")
    return ", ".join(phrases)


def describe_risk(problem: "RiskMDP") -> str:
    names = [str(measure) for measure in problem._parts.schedule.measures]
    if len(names) == 1:
        return names[0]
    if len(names) > _MEASURES_SHOWN:
        names = [*names[:_MEASURES_SHOWN], "..."]
    return "by stage or state: " + ", ".join(names)


def states_start(problem: "RiskMDP") -> bool:
    """False if it starts in its first state only because nothing else was said."""
    return problem._parts.is_start_stated


def arguments_of(problem: "RiskMDP") -> tuple[StagedRows, dict[str, Any]]:
    """What makes this problem again, with the risk as text and no discounts unless needed."""
    parts = problem._parts
    rows, extra = parts.data.rows()
    rows = rows._replace(has_added_end=parts.has_added_end, values=parts.values)
    if parts.estimate is not None:
        counts = parts.estimate.counts(parts.data, rows)
        rows = rows._replace(counts=counts, noisy=parts.estimate.noisy)
    arguments = {
        "horizon": spelled_horizon(problem),
        "risk": parts.schedule.spelled(str),
        "state_labels": parts.state_labels,
        "control_labels": parts.control_labels,
        "initial_state": parts.initial_distribution,
        "terminal_cost": parts.terminal_cost,
        "terminal_risk_cost": parts.terminal_risk_cost,
        "layout": parts.layout,
    }
    if len(parts.end_states):
        arguments["end_states"] = parts.end_states
    if parts.discount < 1 or parts.risk_discount < 1:
        arguments["discount"] = parts.discount
        if parts.stated_risk_discount is not None:
            arguments["risk_discount"] = parts.stated_risk_discount
    if parts.variables:
        arguments["variables"] = dict(parts.variables)
    if parts.extra_costs:
        arguments["extra_costs"] = dict(zip(parts.extra_costs, extra.T, strict=True))
    return rows, arguments
