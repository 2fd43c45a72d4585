"""The places that the states of an extended problem stand for."""

from riskdp_gym.limits.origin import Extended, origin_of
from riskdp_gym.limits.places import LimitPlaces, Occurrence, Places
from riskdp_gym.model import RiskMDP


def places_of(problem: RiskMDP) -> Places:
    """What a problem's states stand for: themselves, unless it was extended for limits."""
    if not isinstance(origin := origin_of(problem), Extended):
        return Places(problem)
    extension = origin.extension
    occurrence = Occurrence(extension.links.stage_table, extension.since)
    thresholds = extension.thresholds[0].tolist()
    return LimitPlaces(extension.problem, extension.memories, thresholds, extension.key, occurrence)
