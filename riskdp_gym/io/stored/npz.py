"""Problems as compact `.npz` files."""

from typing import Any

from riskdp_gym.errors import InputError
from riskdp_gym.io.files import FilePath
from riskdp_gym.io.stored.archive import Archive, read_archive, write_archive
from riskdp_gym.io.stored.reader_facts import facts_of, with_facts
from riskdp_gym.io.stored.versions import PROBLEM_VERSION, version_for
from riskdp_gym.limits.origin import from_recipe, origin_of
from riskdp_gym.model import OutcomeRows, RiskMDP
from riskdp_gym.model.ends import overridden
from riskdp_gym.model.mdp import arguments_of
from riskdp_gym.model.stages import ANY_STAGE, UNEXPLORED, StagedRows, says_partial

_KIND = "problem"
_IN_HEADER = ("horizon", "risk", "state_labels", "control_labels", "layout")
_DISCOUNTS = ("discount", "risk_discount")
_NAMED = ("variables", "extra_costs")  # the header lists the names, and the arrays are numbered
_PER_STATE = ("initial_state", "terminal_cost", "terminal_risk_cost")


def problem_to_archive(problem: RiskMDP) -> Archive:
    if origin := origin_of(problem):  # far smaller, and keeps the way back
        stored = problem_to_archive(origin.places.problem)
        return Archive(stored.header | {"limits": origin.recipe}, stored.arrays)
    staged, arguments = arguments_of(problem)
    arrays = OutcomeRows(*staged.rows)._asdict() | {name: arguments[name] for name in _PER_STATE}
    header = {name: arguments[name] for name in _IN_HEADER + _DISCOUNTS if name in arguments}
    if "end_states" in arguments:
        arrays["end_states"] = arguments["end_states"]
    if staged.stage is not None:
        arrays["stage"], header["period"] = staged.stage, staged.period
    if staged.counts is not None:
        arrays["counts"], header["noisy_columns"] = staged.counts, staged.noisy
    if staged.partial:
        header["unlisted_states"] = UNEXPLORED
    for key in (key for key in _NAMED if key in arguments):
        header[key] = list(arguments[key])
        arrays |= {f"{key}_{i}": values for i, values in enumerate(arguments[key].values())}
    return Archive(header | facts_of(problem), arrays)


def problem_from_archive(archive: Archive, **overrides: Any) -> RiskMDP:
    staged = StagedRows(list(map(archive.array, OutcomeRows._fields, "iiifff")))
    if "period" in archive.header:
        stage = archive.array("stage", "i", staged.rows[0].shape)
        if (stage < ANY_STAGE).any():
            raise InputError("the file is damaged: it has a negative stage")
        staged = staged._replace(stage=stage, period=archive.field("period"))
    staged = staged._replace(partial=says_partial(archive.header.get("unlisted_states")))
    if "noisy_columns" in archive.header:
        counts = archive.array("counts", "i")
        staged = staged._replace(counts=counts, noisy=archive.header["noisy_columns"])
    arguments = {name: archive.field(name) for name in _IN_HEADER}
    # Plans and agents number their own versions, so here the header's keys alone decide.
    labels = arguments["state_labels"], arguments["control_labels"]
    staged = with_facts(staged, archive.header, *labels, is_earlier=True)
    arguments |= {key: _named_arrays(archive, key) for key in _NAMED}
    arguments |= {name: archive.header[name] for name in _DISCOUNTS if name in archive.header}
    arguments |= {name: archive.array(name, "f") for name in _PER_STATE}
    if "end_states" in archive.arrays:
        arguments["end_states"] = archive.array("end_states", "i")
    if "limits" not in archive.header:
        return RiskMDP(staged, **overridden(arguments, overrides))
    extended = from_recipe(RiskMDP(staged, **arguments), archive.header["limits"])
    # A reader always passes a list of further end states, which is mostly empty.
    is_changed = set(overrides) - {"end_states"} or len(overrides.get("end_states", ()))
    return extended.replace(**overrides) if is_changed else extended


def _named_arrays(archive: Archive, key: str) -> dict[str, Any]:
    names = archive.header.get(key, [])
    if not isinstance(names, list) or not all(
        isinstance(name, str) and f"{key}_{i}" in archive.arrays for i, name in enumerate(names)
    ):
        raise InputError(f"the file is damaged: its {key} are missing or misnamed")
    return {name: archive.arrays[f"{key}_{i}"] for i, name in enumerate(names)}


def write_npz(problem: RiskMDP, path: FilePath) -> None:
    write_archive(path, _KIND, version_for(problem), problem_to_archive(problem))


def read_npz(path: FilePath, **overrides: Any) -> RiskMDP:
    with read_archive(path, _KIND, PROBLEM_VERSION) as archive:
        return problem_from_archive(archive, **overrides)
