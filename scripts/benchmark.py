"""Measure speed and memory side by side in one run. Run nothing else meanwhile.

python -m scripts.benchmark [SECTION ...] [--table population.csv]
"""

import argparse
import functools
import os
import platform
import warnings
from collections.abc import Callable

import riskdp_gym as rg
from scripts.benchmarks import (
    confidence,
    endless,
    expectation,
    judging,
    limits,
    peers,
    planner,
    release,
    shield,
    usage,
    workloads,
)
from scripts.benchmarks.timing import Rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help="by default, all")
    parser.add_argument("--table", help="population.csv from the DRA-Q-LA repository")
    parser.add_argument("--seed", type=int, default=20261223, help="of the section 'drawn'")
    parser.add_argument("--release", default="4f6ad2a", help="the commit to compare speed with")
    args = parser.parse_args()
    sections: dict[str, Callable[[], Rows]] = {
        "certified": functools.partial(workloads.certified, args.table),
        "drawn": functools.partial(workloads.drawn, args.seed),
        "frontiers": workloads.frontiers,
        "expectation": expectation.expectation,
        "sepsis": expectation.sepsis,
        "until": expectation.until_the_end,
        "endless": endless.endless,
        "limits": limits.limits,
        "judging": judging.judging,
        "judging-drawn": judging.drawn_sites,
        "release": functools.partial(release.against, args.release),
        "confidence": confidence.confidence,
        "shield": shield.shield,
        "shielded-step": shield.step,
        "growth": workloads.growth,
        "speed": planner.speed,
        "gaps": planner.gaps,
        "table": functools.partial(planner.wide_table, args.table),
        "scaling": planner.scaling,
        "milp": peers.milp,
        "storm": peers.storm,
        "environment": usage.environment,
        "reading": usage.reading,
        "start": usage.start,
    }
    if unknown := set(args.sections) - set(sections):
        parser.error(f"unknown section {min(unknown)}; choose from {', '.join(sections)}")
    warnings.simplefilter("ignore", rg.RiskDPWarning)  # the rows say what was proved, and each gap
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | Result |\n|---|---|")
    for name in args.sections or sections:
        for work, result in sections[name]():
            print(f"| {work} | {result} |", flush=True)


if __name__ == "__main__":
    main()
