"""What each command is told. The fields are its options, and the docstring its help."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


def _option(name: str, metavar: str, text: str) -> Any:
    return Option(name, metavar=metavar, help=text, show_default=False)


_PROBLEM = "A file, a name from 'riskdp problems', or MODULE:NAME."
_RISKS = (
    "expectation, worst, cvar:TAIL, mean-cvar:WEIGHT:TAIL, semideviation:WEIGHT[:ORDER] "
    "or evar:TAIL."
)

Problem = Annotated[str, Argument(metavar="PROBLEM", help=_PROBLEM)]
OptionalProblem = Annotated[str | None, Argument(metavar="PROBLEM", help=_PROBLEM)]
Budget = Annotated[float | None, _option("--budget", "R", "The most nested risk allowed.")]
Limits = Annotated[
    list[str] | None,
    _option(
        "--limit",
        "TEXT",
        "Or such as 'cvar(risk_cost, 0.05) <= 6'; may repeat.",
    ),
]
Regions = Annotated[int | None, _option("--regions", "M", "Regions of the grid.  [default: 100]")]
Seed = Annotated[int, Option("--seed", metavar="N", help="Seeds sampling and a random grid.")]
EpisodeSteps = Annotated[
    int | None, _option("--max-episode-steps", "N", "With no horizon, the length of an episode.")
]
Episodes = Annotated[int, Option("--episodes", metavar="N", help="Monte-Carlo episodes.")]


@dataclass(frozen=True, kw_only=True)
class Output:
    json: Annotated[bool, Option("--json", help="Print one JSON document instead of tables.")] = (
        False
    )

    def inputs(self) -> dict[str, str | None]:
        """The files that the command may read, by option."""
        return {}

    def outputs(self) -> dict[str, str | None]:
        """The files that it writes."""
        return {}

    def tables(self) -> list[str | None]:
        """Those of them that are rows for a spreadsheet."""
        return []

    def folders(self) -> dict[str, str | None]:
        """The folders that it writes into, and makes if need be."""
        return {}


@dataclass(frozen=True, kw_only=True)
class Reporting(Output):
    report: Annotated[
        str | None,
        _option("--report", "FILE.html", "Also write a page with figures."),
    ] = None
    figures: Annotated[
        str | None, _option("--figures", "DIR", "Also write each figure there, as PNG and SVG.")
    ] = None

    def outputs(self) -> dict[str, str | None]:
        return {"report": self.report}

    def folders(self) -> dict[str, str | None]:
        return {"figures": self.figures}


@dataclass(frozen=True, kw_only=True)
class ProblemSettings(Output):
    problem: OptionalProblem = None
    horizon: Annotated[
        str | None, _option("--horizon", "N", "The number of stages, or inf for no last one.")
    ] = None
    risk: Annotated[str | None, _option("--risk", "MEASURE", _RISKS)] = None
    discount: Annotated[
        float | None, _option("--discount", "G", "The discount factor of a stage, such as 0.95.")
    ] = None
    risk_discount: Annotated[
        float | None, _option("--risk-discount", "H", "That of the risk.  [default: --discount]")
    ] = None
    start: Annotated[str | None, _option("--start", "LABEL", "The start state, by its label.")] = (
        None
    )
    until: Annotated[
        list[str] | None,
        _option(
            "--until",
            "STATES",
            "End episodes in these states: labels, or a PRISM label or expression; may repeat.",
        ),
    ] = None
    settings: Annotated[
        list[str] | None,
        _option("--set", "NAME=VALUE", "A setting of a built-in problem; may repeat."),
    ] = None
    encoding: Annotated[
        str | None, _option("--encoding", "NAME", "The file's encoding, if not UTF.")
    ] = None
    decimal: Annotated[
        str | None,
        _option("--decimal", "MARK", "A table's decimal mark, '.' or ',', if it is unclear."),
    ] = None
    model: Annotated[
        str | None, _option("--model", "ID", "Which idoutcome of a stacked table to use.")
    ] = None
    sheet: Annotated[
        str | None,
        _option("--sheet", "NAME", "Which sheet of a workbook, if several have a table."),
    ] = None
    extra_cost: Annotated[
        list[str] | None,
        _option("--extra-cost", "NAME", "A further column of a table to read; may repeat."),
    ] = None
    from_log: Annotated[
        bool, Option("--from-log", help="PROBLEM is a log of steps: estimate it by counting.")
    ] = False
    period: Annotated[
        int | None, _option("--period", "N", "With --from-log, count this many stages apart.")
    ] = None
    noisy: Annotated[
        str | None,
        _option("--noisy", "COLUMN", "With --from-log: none, cost, risk-cost or both."),
    ] = None
    cost: Annotated[
        str | None, _option("--cost", "NAME", "PRISM: the reward structure to minimise.")
    ] = None
    reward: Annotated[str | None, _option("--reward", "NAME", "PRISM: or one to maximise.")] = None
    risk_cost: Annotated[
        str | None, _option("--risk-cost", "NAME", "PRISM: the reward structure of the risk.")
    ] = None
    risk_label: Annotated[
        str | None,
        _option(
            "--risk-label", "NAME", "PRISM: or a label or expression whose first visit is the risk."
        ),
    ] = None
    constants: Annotated[
        str | None, _option("--constants", "N=5,p=0.1", "PRISM: values for undefined constants.")
    ] = None

    def inputs(self) -> dict[str, str | None]:
        return {"problem": self.problem}


@dataclass(frozen=True, kw_only=True)
class Planning(ProblemSettings, Reporting):
    budget: Budget = None
    limit: Limits = None
    randomised: Annotated[
        bool, Option("--randomised", help="With --limit, allow a policy that tosses a coin.")
    ] = False
    grid: Annotated[
        str | None,
        _option("--grid", "KIND", "uniform, random, adaptive or exact.  [default: its own]"),
    ] = None
    regions: Regions = None
    span: Annotated[
        str | None, _option("--span", "SPAN", "The grid's top: tight (the default), wide or full.")
    ] = None
    points: Annotated[
        int | None, _option("--points", "N", "Budgets a list in an adaptive grid.  [default: 400]")
    ] = None
    max_points: Annotated[
        int | None,
        _option("--max-points", "N", "Where an exact (5000) or doubled grid (3200) gives up."),
    ] = None
    gap: Annotated[
        str | None,
        _option("--gap", "SHARE", "How near the lower bound the cost must come.  [default: 1%]"),
    ] = None
    seconds: Annotated[
        float | None, _option("--seconds", "S", "Take the best plan so far after this long.")
    ] = None
    node_limit: Annotated[
        int | None, _option("--node-limit", "N", "The work limit of one backup.")
    ] = None
    threads: Annotated[int | None, _option("--threads", "N", "Threads.  [default: one a core]")] = (
        None
    )
    seed: Seed = 0
    axes: Annotated[
        str | None,
        _option("--axes", "X,Y", "Of the policy map: stage, budget, memory or a variable."),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Demo(Reporting):
    """Plan for a small pump, and validate the plan."""

    paper: Annotated[
        bool, Option("--paper", help="Take the example of Chow and Pavone, as --json does.")
    ] = False
    seed: Seed = 0


@dataclass(frozen=True, kw_only=True)
class Problems(ProblemSettings):
    """List the built-in problems, or describe or convert one."""

    out: Annotated[
        str | None, _option("--out", "FILE", "Write PROBLEM as .csv, .tsv, .json or .npz.")
    ] = None

    def outputs(self) -> dict[str, str | None]:
        return {"out": self.out}


@dataclass(frozen=True, kw_only=True)
class Solve(Planning):
    """Find the cheapest policy, or without --budget or --limit the trade-off."""

    problem: Problem = field()
    confidence: Annotated[
        float | None,
        _option(
            "--confidence",
            "SHARE",
            "For a log: the chance that the real system keeps the budget or limits, as in 0.95.",
        ),
    ] = None
    bound: Annotated[bool, Option(help="Compute the lower bound.")] = True
    out: Annotated[str | None, _option("--out", "FILE", "Save the plan.")] = None
    policy_table: Annotated[
        str | None, _option("--policy-table", "FILE.csv", "Export every decision; also as .xlsx.")
    ] = None
    frontier: Annotated[
        str | None, _option("--frontier", "FILE.csv", "Export cost against budget; also as .xlsx.")
    ] = None

    def outputs(self) -> dict[str, str | None]:
        own = {"out": self.out, "frontier": self.frontier, "policy-table": self.policy_table}
        return own | super().outputs()

    def tables(self) -> list[str | None]:
        return [self.frontier, self.policy_table]


@dataclass(frozen=True, kw_only=True)
class Running(Planning):
    plan: Annotated[
        str | None, _option("--plan", "FILE", "A plan from 'solve --out', in place of solving.")
    ] = None
    policy: Annotated[
        str | None,
        _option(
            "--policy", "NAME", "Your own as MODULE:NAME, or a baseline such as unconstrained."
        ),
    ] = None
    agent: Annotated[
        str | None, _option("--agent", "FILE", "An agent from 'compare --keep-agents' to run.")
    ] = None

    def inputs(self) -> dict[str, str | None]:
        return super().inputs() | {"plan": self.plan, "agent": self.agent}


@dataclass(frozen=True, kw_only=True)
class Simulate(Running):
    """Sample episodes of a plan, a baseline or your own policy."""

    episodes: Episodes = 10_000
    max_episode_steps: EpisodeSteps = None
    show: Annotated[int, Option(metavar="N", help="Episodes to print, and to animate.")] = 1
    out: Annotated[
        str | None, _option("--out", "FILE.csv", "Export every step; also as .xlsx.")
    ] = None
    animation: Annotated[
        str | None, _option("--animation", "FILE.gif", "Save episodes as an animation.")
    ] = None

    def outputs(self) -> dict[str, str | None]:
        return {"out": self.out, "animation": self.animation} | super().outputs()

    def tables(self) -> list[str | None]:
        return [self.out]


@dataclass(frozen=True, kw_only=True)
class Validate(Running):
    """Check that a policy keeps a budget or limits, in the model or in the world."""

    threshold: Annotated[
        float | None, _option("--threshold", "R", "Judge against this, not the policy's budget.")
    ] = None
    margin: Annotated[float, Option(metavar="R", help="This far over the budget still passes.")] = (
        0.0
    )
    world: Annotated[
        str | None, _option("--world", "FILE", "Take outcomes from this other problem.")
    ] = None
    log: Annotated[
        str | None, _option("--log", "FILE", "Take outcomes from this table of observed steps.")
    ] = None
    log_sheet: Annotated[
        str | None, _option("--log-sheet", "NAME", "Which sheet has the log, if several do.")
    ] = None
    episodes: Episodes = 100_000
    confidence: Annotated[float, Option(metavar="SHARE", help="Of the intervals.")] = 0.95

    def inputs(self) -> dict[str, str | None]:
        return super().inputs() | {"world": self.world, "log": self.log}


@dataclass(frozen=True, kw_only=True)
class Compare(ProblemSettings, Reporting):
    """Compare RL agents and baselines with the plan."""

    problem: Problem = field()
    more_agents: Annotated[
        list[str] | None, Argument(metavar="NAME", help="Further agents, after --agents.")
    ] = None
    agents: Annotated[
        list[str] | None,
        _option(
            "--agents",
            "NAMES",
            "Such as a2c,dqn or your module:name; an unknown one lists all.  "
            "[default: baselines,ppo]",
        ),
    ] = None
    agent_settings: Annotated[
        list[str] | None,
        _option(
            "--agent-set", "AGENT.NAME=VALUE", "A built-in learner's hyperparameter; may repeat."
        ),
    ] = None
    all_budgets: Annotated[
        bool, Option("--all-budgets", help="Train each learner for the whole range of budgets.")
    ] = False
    shield: Annotated[
        bool, Option("--shield", help="Add a shielded row for each agent that breaks the budget.")
    ] = False
    steps: Annotated[int, Option(metavar="N", help="The most training steps a run.")] = 100_000
    seeds: Annotated[int, Option(metavar="K", help="Runs of each learner.")] = 3
    budget: Budget = None
    limit: Limits = None
    regions: Annotated[
        int | None, _option("--regions", "M", "Regions of the grid.  [default: enough to lose 1%]")
    ] = None
    episodes: Episodes = 100_000
    out: Annotated[
        str | None, _option("--out", "DIR", "Write JSON and CSV here, and resume from here.")
    ] = None
    max_episode_steps: EpisodeSteps = None
    keep_agents: Annotated[
        bool, Option("--keep-agents", help="Also write each trained agent to --out.")
    ] = False
    jobs: Annotated[int, Option(metavar="N", help="Local processes.")] = 1
    scheduler: Annotated[
        str | None, _option("--scheduler", "ADDRESS", "A Dask scheduler to run on.")
    ] = None

    def outputs(self) -> dict[str, str | None]:
        folder_is_to_come = self.out and Path(self.report or "").parent == Path(self.out)
        return {} if folder_is_to_come else super().outputs()

    def folders(self) -> dict[str, str | None]:
        return {"out": self.out} | super().folders()
