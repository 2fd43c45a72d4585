"""Planning code makes no call whose result depends on the processor.

This reads the source, so it also guards machines on which the results cannot be made to differ.
"""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGES = ("planners", "riskdp_gym")

# These read, sample, draw or learn. Everything else counts as planning code.
NOT_PLANNING = (
    "planners/cli/",
    "planners/comparing/",
    "planners/fitted_q.py",
    "planners/report/",
    "planners/rl/",
    "riskdp_gym/envs/encodings.py",
    "riskdp_gym/evaluation/running/",
    "riskdp_gym/evaluation/validation/",
    "riskdp_gym/io/",
)

ELEMENTARY = {
    *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "geomspace", "logspace"),
    *("power", "pow", "cbrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("arcsin", "arccos", "arctan", "arctan2", "arcsinh", "arccosh", "arctanh"),
    *("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh"),
}
BLAS = {
    *("dot", "vdot", "vecdot", "inner", "matmul", "matvec", "vecmat", "tensordot"),
    *("convolve", "correlate", "linalg"),
}
PARTITIONS = {"partition", "argpartition"}

USE_PORTABLE = "use math for a number, and riskdp_gym.support.portable for an array"
USE_POWER = "use math.pow for a number, pow for whole numbers, and portable.power for an array"
USE_DOT = "use portable.dot"
USE_STABLE_SORT = 'use argsort with kind="stable"'


def remedy_for_numpy_name(name):
    if name in ELEMENTARY:
        return USE_PORTABLE
    if name in BLAS:
        return USE_DOT
    if name in PARTITIONS:
        return USE_STABLE_SORT
    return None


def is_literal(node):
    if isinstance(node, ast.UnaryOp):
        return is_literal(node.operand)
    return isinstance(node, ast.Constant)


def remedy_for_operator(operator, left, right):
    if isinstance(operator, ast.MatMult):
        return USE_DOT
    if not isinstance(operator, ast.Pow):
        return None
    is_square = isinstance(right, ast.Constant) and right.value == 2
    if is_square or (is_literal(left) and is_literal(right)):
        return None
    # Single numbers are not safe either: 0.9 ** np.int64(5) goes through np.power.
    return USE_POWER


def remedy_for_method(call):
    name, owner = call.func.attr, ast.unparse(call.func.value)
    keywords = {ast.unparse(keyword) for keyword in call.keywords}
    if name == "argsort" and "kind='stable'" not in keywords:
        return USE_STABLE_SORT
    if name == "argpartition" and owner != "np":
        return USE_STABLE_SORT
    if name == "dot" and owner not in ("np", "portable"):
        return USE_DOT
    if name == "einsum" and any(keyword.arg == "optimize" for keyword in call.keywords):
        return USE_DOT
    return None


def remedy(node):
    """What to write in place of this piece of source, or None if it is portable."""
    match node:
        case ast.Attribute(value=ast.Name(id="np" | "numpy"), attr=name):
            return remedy_for_numpy_name(name)
        case ast.ImportFrom(module="numpy"):
            return "write np.name, so that this test can see the call"
        case ast.BinOp():
            return remedy_for_operator(node.op, node.left, node.right)
        case ast.AugAssign():
            return remedy_for_operator(node.op, node.target, node.value)
        case ast.Call(func=ast.Attribute()):
            return remedy_for_method(node)
    return None


def faults(source):
    return [
        f"{node.lineno}: {ast.unparse(node)}: {advice}"
        for node in ast.walk(ast.parse(source))
        if (advice := remedy(node))
    ]


def test_planning_code_makes_only_portable_calls():
    paths = [path for package in PACKAGES for path in sorted((ROOT / package).rglob("*.py"))]
    found = []
    for path in paths:
        name = path.relative_to(ROOT).as_posix()
        if not name.startswith(NOT_PLANNING):
            found += [f"{name}:{fault}" for fault in faults(path.read_text(encoding="utf-8"))]
    assert paths
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    "source",
    [
        "np.exp(x)",
        "map(np.log, x)",
        "from numpy import exp",
        "np.argsort(x)",
        "x.argsort(kind='quicksort')",
        "np.argpartition(x, 3)",
        "x.argpartition(3)",
        "x ** 3",
        "0.9 ** stage",
        "x **= y",
        "x @ y",
        "x.dot(y)",
        "np.convolve(x, y)",
        "np.einsum('ij,j', x, y, optimize=True)",
    ],
)
def test_a_call_that_depends_on_the_processor_is_found(source):
    assert len(faults(source)) == 1


@pytest.mark.parametrize(
    "source",
    [
        "math.exp(x)",
        "portable.dot(x, y)",
        "np.argsort(x, kind='stable')",
        "np.sqrt(x ** 2)",
        "10.0 ** -3",
        "text.partition(':')",
    ],
)
def test_a_portable_call_is_allowed(source):
    assert faults(source) == []
