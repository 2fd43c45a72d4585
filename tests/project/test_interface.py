"""A program written against a release keeps working: the interface may grow, and never shrink."""

import json
from pathlib import Path

import pytest

from tests.project import interface

RELEASES = sorted((Path(__file__).parents[1] / "stored").glob("interface-*.json"))
# Their default is None, so that the search knows whether a doubled grid was asked for.
NOW_UNSTATED = {("planners.solve_to_gap", name) for name in ("first_points", "max_points")}
# Unless one is asked for, a comparison chooses its grid, and a stored one keeps its own.
NOW_UNSTATED.add(("planners.compare", "regions"))


@pytest.mark.parametrize("part", ["names", "flags", "json_keys"])
def test_nothing_released_is_gone(part):
    released = set().union(*(json.loads(path.read_text())[part] for path in RELEASES))
    assert released - set(getattr(interface, part)()) == set()


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_calls_still_bind_and_keep_their_defaults(release):
    current = interface.parameters()
    for path, released in json.loads(release.read_text())["parameters"].items():
        if path in ("planners.LowerBound", "planners.Solution"):  # only functions make these
            continue
        now = {name: (i, kind, default) for i, (name, kind, default) in enumerate(current[path])}
        for position, (name, kind, default) in enumerate(released):
            assert name in now, f"{path} lost {name}"
            new_position, new_kind, new_default = now.pop(name)
            assert new_kind == kind, f"{path}: {name} is passed another way"
            assert kind != "POSITIONAL_OR_KEYWORD" or new_position == position, f"{path}: {name}"
            if (path, name) not in NOW_UNSTATED:
                assert default in ("required", "optional", new_default), f"{path}: {name}'s default"
            assert default == "required" or new_default != "required", f"{path} needs {name}"
        needed = [n for n, (_, kind, d) in now.items() if d == "required" and "VAR" not in kind]
        assert needed == [], f"{path} has new required parameters"
