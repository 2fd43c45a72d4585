"""A comparison's folder, which keeps finished runs so that an interrupted one can resume."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from planners.comparing.agents import Setup
from planners.comparing.run import Run
from riskdp_gym import InputError
from riskdp_gym.io.files import FilePath, naming, require_version, write_text
from riskdp_gym.io.npz import problem_to_archive

VERSION = 2


def settings_of(setup: Setup) -> dict[str, Any]:
    """What runs must share to stand in one table."""
    archive = problem_to_archive(setup.problem)
    digest = hashlib.sha256(json.dumps(archive.header).encode())
    for array in archive.arrays.values():
        digest.update(np.ascontiguousarray(array, "<f8").tobytes())
    budgets = setup.training_budgets and list(setup.training_budgets)  # as JSON reads it back
    return vars(setup) | {"problem": digest.hexdigest()[:16], "training_budgets": budgets}


class Store:
    def __init__(self, folder: FilePath, setup: Setup) -> None:
        self._runs, self._settings = Path(folder) / "runs", settings_of(setup)
        with naming(folder):
            self._runs.mkdir(parents=True, exist_ok=True)
        self.finished = {
            (run.agent, run.seed, run.fingerprint): run
            for run in map(self._read, sorted(self._runs.glob("*.json")))
        }

    def keep(self, run: Run) -> None:
        """Failed runs are left out, so that they are tried again."""
        if run.error is None:
            record = {
                "version": VERSION,
                "settings": self._settings,
                "run": dataclasses.asdict(run),
            }
            name = "-".join(filter(None, [run.agent, run.fingerprint, str(run.seed)]))
            write_text(self._runs / f"{name}.json", json.dumps(record))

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
