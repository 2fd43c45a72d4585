"""Logs: tables with a row for each observed step."""

from typing import Any, NamedTuple

from riskdp_gym.io.logs.steps import steps_in
from riskdp_gym.io.tables.sources import opened_log
from riskdp_gym.model import RiskMDP
from riskdp_gym.support.checks import Array


class Log(NamedTuple):
    """Columns with a row for each step, numbered as in a problem."""

    stage: Array  # from 0; -1 where the log does not tell
    state: Array
    control: Array
    next_state: Array  # -1 where a step ended its episode in no state that the model has
    cost: Array
    risk_cost: Array  # NaN where it was not logged
    terminated: Array | None = None
    is_start: Array | None = None  # the step began an episode; None if the log does not show that
    has_terminal_costs: bool = False  # an episode's last step is known to include them


def read_log(
    source: Any,
    problem: RiskMDP,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Log:
    """The steps of a file or a DataFrame, whose labels are those of `problem`."""
    with opened_log(source, encoding, sheet) as table:
        steps = steps_in(table, decimal, problem)
    return Log(*(getattr(steps, name) for name in Log._fields))
