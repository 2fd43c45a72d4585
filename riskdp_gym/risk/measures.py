"""The built-in risk measures. A tail is a mass: 1 gives the mean, near 0 the worst case."""

import math
from dataclasses import dataclass

from riskdp_gym.errors import InputError
from riskdp_gym.risk.base import RiskMeasure
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import inlined


@dataclass(frozen=True)
class Expectation(RiskMeasure):
    """The mean, which gives bad outcomes no extra weight. As text, `expectation`.

        risk(Z) = E[Z]

    Examples:
        >>> Expectation().value([0, 10], [0.75, 0.25])
        2.5
    """

    name = "expectation"

    @staticmethod
    def formula(z: Array, p: Array, parameters: Array, xi: Array) -> float:
        for j in range(len(z)):
            xi[j] = p[j]
        return _mean(z, p)

    def _density_bounds(self) -> tuple[float, float]:
        return 1.0, 1.0


@dataclass(frozen=True)
class WorstCase(RiskMeasure):
    """The largest possible value, however unlikely. As text, `worst`.

        risk(Z) = max {z : P(Z = z) > 0}

    Examples:
        >>> WorstCase().value([0, 10], [0.75, 0.25])
        10.0
    """

    name = "worst"

    @staticmethod
    def formula(z: Array, p: Array, parameters: Array, xi: Array) -> float:
        worst = 0
        for j in range(len(z)):
            xi[j] = 0.0
            if z[j] > z[worst]:
                worst = j
        xi[worst] = 1.0
        return z[worst]

    def _density_bounds(self) -> tuple[float, float]:
        return 0.0, math.inf


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    """Conditional value at risk: the mean of the worst outcomes. As text, `cvar:TAIL`.

        risk(Z) = min over t of  t + E[max(Z - t, 0)] / tail

    Args:
        tail: the share of probability that counts. 0.05 is the worst 5%, and 1 gives the mean.

    Raises:
        InputError: `tail` is not above 0 and at most 1.

    Examples:
        >>> CVaR(0.5).value([1, 2, 3, 4], [0.25] * 4)
        3.5
    """

    name = "cvar"
    tail: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_tail(self.name, self.tail)

    @staticmethod
    def formula(z: Array, p: Array, parameters: Array, xi: Array) -> float:
        _tail_distribution(z, p, parameters[0], xi)
        return _mean(z, xi)

    def _density_bounds(self) -> tuple[float, float]:
        return 0.0, 1 / self.tail


@dataclass(frozen=True)
class MeanCVaR(RiskMeasure):
    """A blend of the mean and `CVaR`. As text, `mean-cvar:WEIGHT:TAIL`.

        risk(Z) = (1 - weight) * E[Z] + weight * CVaR(Z)

    Args:
        weight: the share of CVaR, from 0 to 1.
        tail: as for `CVaR`, above 0 and at most 1.

    Raises:
        InputError: `weight` or `tail` is outside its range.

    Examples:
        >>> MeanCVaR(0.5, 0.25).value([0, 10], [0.75, 0.25])
        6.25
    """

    name = "mean-cvar"
    weight: float
    tail: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_weight(self.name, self.weight)
        _check_tail(self.name, self.tail)

    @staticmethod
    def formula(z: Array, p: Array, parameters: Array, xi: Array) -> float:
        weight = parameters[0]
        _tail_distribution(z, p, parameters[1], xi)
        for j in range(len(z)):
            xi[j] = (1 - weight) * p[j] + weight * xi[j]
        return _mean(z, xi)

    def _density_bounds(self) -> tuple[float, float]:
        return 1 - self.weight, 1 - self.weight + self.weight / self.tail


@dataclass(frozen=True)
class MeanSemideviation(RiskMeasure):
    """The mean plus a charge for the spread above it. As text, `semideviation:WEIGHT[:ORDER]`.

    This is the measure of the paper's example.

        risk(Z) = E[Z] + weight * E[max(Z - E[Z], 0) ** order] ** (1 / order)

    Args:
        weight: the size of the charge, from 0 to 1.
        order: a finite number of at least 1. A higher one stresses large excesses.

    Raises:
        InputError: `weight` or `order` is outside its range.

    Examples:
        >>> MeanSemideviation(1).value([0, 10], [0.75, 0.25])
        6.25
    """

    name = "semideviation"
    weight: float
    order: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_weight(self.name, self.weight)
        if not 1 <= self.order < math.inf:
            raise InputError(
                f"{self.name} is coherent only for a finite order of at least 1, not {self.order:g}"
            )

    def __str__(self) -> str:
        return super().__str__().removesuffix(":2")

    @staticmethod
    def formula(z: Array, p: Array, parameters: Array, xi: Array) -> float:
        weight, order = parameters[0], parameters[1]
        mean = _mean(z, p)
        # xi holds the deviation's gradient, up to `scale`, until the last loop.
        if order == 2.0:
            moment = 0.0
            for j in range(len(z)):
                xi[j] = max(z[j] - mean, 0.0)
                moment += p[j] * xi[j] * xi[j]
            deviation = math.sqrt(moment)
            scale = weight / deviation if deviation > 0 else 0.0
        else:
            largest = _extent(z)[1] - mean  # dividing by it keeps high powers finite
            moment = 0.0
            for j in range(len(z)):
                xi[j] = 0.0
                if z[j] > mean:
                    excess = (z[j] - mean) / largest
                    xi[j] = math.pow(excess, order - 1)
                    moment += p[j] * xi[j] * excess
            root = math.pow(moment, 1 / order)
            deviation = largest * root
            scale = weight * root / moment if moment > 0 else 0.0
        centre = _mean(xi, p)
        for j in range(len(z)):
            xi[j] = p[j] * (1 + scale * (xi[j] - centre))
        return mean + weight * deviation


@dataclass(frozen=True)
class EVaR(RiskMeasure):
    """Entropic value at risk, which is never below `CVaR` at that tail. As text, `evar:TAIL`.

        risk(Z) = inf over s > 0 of  log(E[exp(s * Z)] / tail) / s

    Args:
        tail: 1 gives the mean, and a value near 0 the worst case.

    Raises:
        InputError: `tail` is not above 0 and at most 1.

    Examples:
        >>> round(EVaR(0.5).value([0, 10], [0.75, 0.25]), 1)
        8.1
    """

    name = "evar"
    tail: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_tail(self.name, self.tail)

    @staticmethod
    def formula(z: Array, p: Array, parameters: Array, xi: Array) -> float:
        tail = parameters[0]
        least, largest = _extent(z)
        top_mass = 0.0
        for j in range(len(z)):
            top_mass += p[j] * (z[j] == largest)
        if tail == 1.0 or top_mass >= tail or least == largest:
            _tail_distribution(z, p, tail, xi)  # the mean or the worst case, as CVaR is here
            return _mean(z, xi)

        # The best s tilts p until its divergence from p is -log(tail): safeguarded Newton steps.
        radius = -math.log(tail)
        below, above = 0.0, math.inf
        s = math.sqrt(8 * radius) / (largest - least)  # not past the root, by Hoeffding's lemma
        for _ in range(300):
            log_moment, mean, variance = _tilt(z, p, largest, s, xi)
            excess = s * mean - log_moment - radius
            if excess > 0:
                above = s
            else:
                below = s
            if abs(excess) <= 1e-13 * radius + 1e-15 or above - below <= 1e-15 * s:
                break
            s = min(s - excess / (s * variance), 16 * s)
            if not below < s < above:
                s = 16 * below if above == math.inf else (below + above) / 2
        return largest + (log_moment + radius) / s


def _check_tail(name: str, tail: float) -> None:
    if not 0 < tail <= 1:
        raise InputError(
            f"the tail of {name} must be above 0 and at most 1 (0.05 is the worst 5%), not {tail:g}"
        )


def _check_weight(name: str, weight: float) -> None:
    if not 0 <= weight <= 1:
        raise InputError(f"{name} is coherent only for a weight from 0 to 1, not {weight:g}")


@inlined
def _mean(z: Array, p: Array) -> float:
    total = 0.0
    for j in range(len(z)):
        total += p[j] * z[j]
    return total


@inlined
def _extent(z: Array) -> tuple[float, float]:
    least = largest = z[0]
    for j in range(1, len(z)):
        least, largest = min(least, z[j]), max(largest, z[j])
    return least, largest


@inlined
def _tail_distribution(z: Array, p: Array, tail: float, xi: Array) -> None:
    """The law of Z given that it lies in its worst `tail`. Finds the quantile without sorting."""
    low, high = _extent(z)
    while low < high:
        pivot = low + (high - low) / 2
        if pivot >= high:
            pivot = low
        mass, next_above, next_below = 0.0, high, low
        for j in range(len(z)):
            is_above = z[j] > pivot
            mass += p[j] if is_above else 0.0
            next_above = min(next_above, z[j] if is_above else high)
            next_below = max(next_below, low if is_above else z[j])
        if mass >= tail * (1 - 1e-14):  # or rounding would give a sliver of weight to a lower z
            low = next_above
        else:
            high = next_below
    above = tied = 0.0
    for j in range(len(z)):
        above += p[j] if z[j] > low else 0.0
        tied += p[j] if z[j] == low else 0.0
    full, partial = 1 / tail, (1 - above / tail) / tied
    for j in range(len(z)):
        xi[j] = p[j] * (full if z[j] > low else partial if z[j] == low else 0.0)


@inlined
def _tilt(z: Array, p: Array, shift: float, s: float, xi: Array) -> tuple[float, float, float]:
    """Set xi to p tilted by exp(sY), Y = Z - shift. Return log E exp(sY) and Y's moments in xi."""
    total = 0.0
    for j in range(len(z)):
        xi[j] = p[j] * math.exp(s * (z[j] - shift))
        total += xi[j]
    mean = variance = 0.0
    for j in range(len(z)):
        xi[j] /= total
        mean += xi[j] * (z[j] - shift)
    for j in range(len(z)):
        variance += xi[j] * (z[j] - shift - mean) ** 2
    return math.log(total), mean, variance
