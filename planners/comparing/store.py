"""A comparison's folder, which keeps finished runs so that an interrupted one can resume."""

import contextlib
import dataclasses
import json
from pathlib import Path
from typing import Any

from planners.comparing.agents import Setup
from planners.comparing.fingerprint import problem_digest
from planners.comparing.run import Finished, Run
from riskdp_gym import InputError
from riskdp_gym.io.files import FilePath, atomic_write, naming, require_version, write_text
from riskdp_gym.support.checks import whole_number

VERSION = 2


def settings_of(setup: Setup) -> dict[str, Any]:
    """What runs must share to stand in one table."""
    budgets = setup.training_budgets and list(setup.training_budgets)  # as JSON reads it back
    unshared = "keep_agents", "shield", *(() if setup.max_episode_steps else ("max_episode_steps",))
    shared = {name: value for name, value in vars(setup).items() if name not in unshared}
    return shared | {"problem": problem_digest(setup.problem), "training_budgets": budgets}


def stored_regions(folder: FilePath) -> int | None:
    """The grid of the runs that a folder holds, if any."""
    with naming(folder):
        paths = sorted(Path(folder).glob("runs/*.json"))
    for path in paths:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # `Store` reports these
            return whole_number(json.loads(path.read_bytes())["settings"]["regions"], "regions")
    return None


class Store:
    def __init__(self, folder: FilePath, setup: Setup) -> None:
        self._runs, self._settings = Path(folder) / "runs", settings_of(setup)
        self._agents = Path(folder) / "agents"
        with naming(folder):
            if setup.keep_agents:
                self._agents.mkdir(parents=True, exist_ok=True)
            self._runs.mkdir(parents=True, exist_ok=True)
        self.finished = {
            (run.agent, run.seed, run.fingerprint): run
            for run in map(self._read, sorted(self._runs.glob("*.json")))
        }

    def keep(self, finished: Finished) -> None:
        """Failed runs are left out, so that they are tried again."""
        run, files = finished.run, finished.files
        for ending, content in files.items():
            with atomic_write(self._agents / f"{_name(run)}{ending}") as file:
                file.write(content)
        if run.error is None:
            record = {
                "version": VERSION,
                "settings": self._settings,
                "run": dataclasses.asdict(run),
            }
            write_text(self._runs / f"{_name(run)}.json", json.dumps(record))

    def agent_file(self, run: Run) -> Path | None:
        path = self._agents / f"{_name(run)}.npz"
        return path if path.exists() else None

    def _read(self, path: Path) -> Run:
        with naming(path):
            try:
                record = json.loads(path.read_bytes())
                require_version(record["version"], VERSION)
                run, stored = Run(**record["run"]), dict(record["settings"])
            except InputError:
                raise
            except (ValueError, KeyError, TypeError):
                raise InputError("the file is damaged; delete it to repeat that run") from None
            for name, value in self._settings.items():
                if stored.get(name) != value:
                    raise InputError(
                        f"this run is from another comparison, whose {name} was {stored.get(name)} "
                        f"and not {value}; choose another folder"
                    )
        return run


def _name(run: Run) -> str:
    return "-".join(filter(None, [run.agent, run.fingerprint, str(run.seed)]))
