"""What a risk measure is, its text form, and the check on measures that users add."""

import dataclasses
import functools
import math
from typing import Any, ClassVar

import numpy as np
from numba.core.errors import NumbaError
from numpy.typing import ArrayLike

from riskdp_gym.errors import InputError
from riskdp_gym.risk.native import NativeMeasure, formula_address, measure_risk
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array, float_array, read_only, real_number

SUM_TOLERANCE = 1e-5
"""Probabilities that sum to 1 within this are normalised; others are refused."""

_BY_NAME: dict[str, type["RiskMeasure"]] = {}


@dataclasses.dataclass(frozen=True)
class RiskMeasure:
    """A coherent one-step risk measure that depends only on the law of Z. Larger is worse.

    To add one, write a frozen dataclass that inherits from this, with numbers as its fields,
    a `name` for its text form, and a static `formula`.

    Attributes:
        name: how its text form begins, as in `cvar:0.1`. By default, the class's name in lower
            case.

    Raises:
        InputError: a field is not a number, or a subclass takes the name of a built-in measure.
    """

    name: ClassVar[str]

    @staticmethod
    def formula(z: Array, p: Array, parameters: Array, xi: Array) -> float:
        """Compute the measure. Numba compiles this; to apply a measure, call `value`.

        Args:
            z: the value of each outcome. It must not be changed.
            p: their probabilities, all above 0. It must not be changed.
            parameters: the measure's fields, in order.
            xi: where to write the worst-case distribution.

        Returns:
            The risk of `z` under `p`.
        """
        raise NotImplementedError

    def __init_subclass__(cls) -> None:
        cls.name = cls.__dict__.get("name", cls.__name__).lower()
        if cls.name in _BY_NAME and _is_built_in(_BY_NAME[cls.name]):
            raise InputError(f"the name {cls.name!r} belongs to a built-in risk measure")
        _BY_NAME[cls.name] = cls

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = real_number(getattr(self, field.name), f"the {field.name} of {self.name}")
            object.__setattr__(self, field.name, value)

    def __str__(self) -> str:
        numbers = (repr(float(value)).removesuffix(".0") for value in dataclasses.astuple(self))
        return ":".join([self.name, *numbers])

    def value(self, values: ArrayLike, probabilities: ArrayLike) -> float:
        """The risk of a random variable.

        Args:
            values: a list of the values that it takes.
            probabilities: one for each value.

        Returns:
            The risk, from the mean up to the largest possible value.

        Raises:
            InputError: the lists differ in length, a possible value is not finite, or the
                probabilities are no distribution. Or the measure is your own, and does not compile
                or is not coherent.
        """
        return self._apply(values, probabilities)[0]

    def distribution(self, values: ArrayLike, probabilities: ArrayLike) -> Array:
        """The worst-case distribution: the mean of `values` under it is their risk.

        Args:
            values, probabilities: as for `value`.

        Returns:
            A probability for each value.

        Raises:
            InputError: as for `value`.

        Examples:
            >>> rg.CVaR(0.5).distribution([1, 2, 3, 4], [0.25] * 4).tolist()
            [0.0, 0.0, 0.5, 0.5]
        """
        return self._apply(values, probabilities)[1]

    def _density_bounds(self) -> tuple[float, float]:
        """(a, b) if the measure is the worst mean over a <= xi / p <= b: a fast path."""
        return math.nan, math.nan

    def _apply(self, values: ArrayLike, probabilities: ArrayLike) -> tuple[float, Array]:
        z, p = float_array(values, "values"), float_array(probabilities, "probabilities")
        if z.ndim != 1 or z.shape != p.shape:
            raise InputError(
                f"values and probabilities must be lists of one length, not {z.shape} and {p.shape}"
            )
        if not (np.all(p >= 0) and abs(p.sum() - 1) <= SUM_TOLERANCE):
            raise InputError(f"probabilities must be non-negative and sum to 1, not {p.tolist()}")
        possible = p > 0
        if not np.isfinite(z[possible]).all():
            raise InputError(f"values must be finite, not {z.tolist()}")
        xi = np.zeros(len(z))
        risk, xi[possible] = _run(native_measure(self), z[possible], p[possible] / p.sum())
        return risk, xi


def parse_risk(risk: "RiskMeasure | str") -> RiskMeasure:
    """A measure from its text form, such as `cvar:0.1`. A measure is returned as it is."""
    if isinstance(risk, RiskMeasure):
        return risk
    if not isinstance(risk, str):
        raise InputError(f"risk must be a measure or text such as 'cvar:0.1', not {risk!r}")
    name, *parts = (part.strip() for part in risk.lower().split(":"))
    if name not in _BY_NAME:
        known = ", ".join(map(_usage, _BY_NAME.values()))
        raise InputError(
            f"unknown risk measure {risk!r}; choose from {known}, or first import the module "
            "that defines your own"
        )
    kind = _BY_NAME[name]
    try:
        return kind(*map(float, parts))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"cannot read the risk {risk!r}; write it as {_usage(kind)}") from None


def native_measure(measure: RiskMeasure) -> NativeMeasure:
    """Compile `measure`. One that a user added is also probed for coherence."""
    kind: Any = type(measure)
    if not _is_built_in(kind) and set(vars(measure)) != {f.name for f in dataclasses.fields(kind)}:
        raise InputError(f"{kind.__name__} must be a frozen dataclass with numbers as its fields")
    return _compile(kind, dataclasses.astuple(measure), measure._density_bounds())


@functools.lru_cache(maxsize=1024)
def _compile(kind: Any, fields: tuple[float, ...], bounds: tuple[float, float]) -> NativeMeasure:
    parameters = read_only(np.array(fields, dtype=np.float64))
    if _is_built_in(kind):
        return NativeMeasure(formula_address(kind.formula, True), parameters, *bounds)
    if kind.formula is RiskMeasure.formula:
        raise InputError(f"{kind.__name__} needs a static method formula(z, p, parameters, xi)")
    try:
        address = formula_address(kind.formula, False)
    except (NumbaError, TypeError) as error:
        raise InputError(
            f"Numba cannot compile {kind.__name__}.formula(z, p, parameters, xi): {error}"
        ) from None
    native = NativeMeasure(address, parameters, math.nan, math.nan)
    if fault := _incoherence(native):
        raise InputError(f"{kind.__name__}{list(fields)} is not a coherent risk measure: {fault}")
    return native


def _incoherence(measure: NativeMeasure) -> str:
    """A counterexample to the dual representation rho(z) = max of xi . z, if probes find one."""
    rng = np.random.default_rng(0)
    for size in [1, 2, 3, 5, 8] * 10:
        p = rng.dirichlet(np.full(size, 0.7))
        samples = np.vstack([rng.normal(size=(6, size)), np.eye(size), np.ones(size)])
        risks, weights = map(np.array, zip(*(_run(measure, z, p) for z in samples), strict=True))
        for z, risk, xi in zip(samples, risks, weights, strict=True):
            place = f"at z = {z.round(3).tolist()}, p = {p.round(3).tolist()}"
            if not math.isfinite(risk):
                return f"{place}, the formula fails or gives {risk}"
            if not (xi.min() >= -1e-9 and abs(xi.sum() - 1) <= 1e-9):
                return f"{place}, xi = {xi.round(3).tolist()} is not a distribution"
            if abs(portable.dot(xi, z) - risk) > 1e-8:
                return f"{place}, the value {risk:.6g} is not the mean of z under xi"
            if portable.dot(weights, z).max() > risk + 1e-8:
                return f"{place}, the xi of another z gives a larger mean, so it is not convex"
            if abs(_run(measure, z[::-1], p[::-1])[0] - risk) > 1e-8:
                return f"{place}, the value depends on the order of the outcomes"
    return ""


def _run(measure: NativeMeasure, z: Array, p: Array) -> tuple[float, Array]:
    xi = np.full(len(z), np.nan)  # shows up a formula that leaves entries unwritten
    return measure_risk(measure, z.copy(), p.copy(), xi), xi


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("riskdp_gym.")


def _usage(kind: type[RiskMeasure]) -> str:
    return kind.name + "".join(
        f":{field.name.upper()}"
        if field.default is dataclasses.MISSING
        else f"[:{field.name.upper()}]"
        for field in dataclasses.fields(kind)
    )
