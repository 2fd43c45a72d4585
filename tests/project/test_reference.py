"""The docstrings are complete, their examples run, and the site that shows them builds."""

import dataclasses
import doctest
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pytest

import planners
import riskdp_gym as rg
from riskdp_gym.envs.env import PlainEnv, RiskConstrainedEnv
from riskdp_gym.envs.vector import RiskConstrainedVectorEnv
from tests.project.interface import MODULES

ROOT = Path(__file__).parents[2]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in map(importlib.import_module, MODULES)
    for name in module.__all__
} | {
    f"{kind.__module__}.{kind.__name__}": kind
    for kind in (RiskConstrainedEnv, PlainEnv, RiskConstrainedVectorEnv)
}


def methods_of(kind):
    """The public methods that our own code gives a class."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith(("riskdp_gym", "planners"))]
    names = sorted({name for base in ours for name in vars(base) if not name.startswith("_")})
    return {name: getattr(kind, name) for name in names if callable(getattr(kind, name))}


CALLABLES = PUBLIC | {
    f"{path}.{name}": method
    for path, item in PUBLIC.items()
    if inspect.isclass(item)
    for name, method in methods_of(item).items()
    if name != "formula" or item is rg.RiskMeasure  # the others only implement it
}


def entries(item, section):
    """The names that a section describes. One entry may have several, as in "env, policy: ..."."""
    body = re.search(rf"^{section}:\n((?:    .*\n?)+)", inspect.getdoc(item), re.MULTILINE)
    groups = re.findall(r"^    ([\w*]+(?:, [\w*]+)*):", body[1] if body else "", re.MULTILINE)
    return {name.lstrip("*") for group in groups for name in group.split(", ")}


@pytest.mark.parametrize("path", CALLABLES)
def test_the_docstring_gives_the_arguments_and_the_result(path):
    item = CALLABLES[path]
    assert item.__doc__
    if inspect.isclass(item) and issubclass(item, Exception):
        return
    signature, described = inspect.signature(item), entries(item, "Args")
    parameters = set(signature.parameters) - {"self"}
    parameters = {name for name in parameters if not name.startswith("_")}  # private fields
    if not any(own.kind is own.VAR_KEYWORD for own in signature.parameters.values()):
        assert described - parameters == set()
    if dataclasses.is_dataclass(item):
        described |= entries(item, "Attributes")
    assert parameters - described == set()
    if not inspect.isclass(item) and signature.return_annotation not in (None, "None"):
        assert re.search(r"^(Returns|Yields):\n    \S", inspect.getdoc(item), re.MULTILINE)


@pytest.mark.parametrize(
    "path", [path for path, item in CALLABLES.items() if ">>>" in (item.__doc__ or "")]
)
def test_the_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = vars(inspect.getmodule(CALLABLES[path])) | {"gym": gym, "planners": planners, "rg": rg}
    example = doctest.DocTestParser().get_doctest(CALLABLES[path].__doc__, names, path, None, 0)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


def test_the_reference_lists_every_public_name_once():
    text = "".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.md"))
    assert sorted(re.findall(r"^::: (\S+)", text, re.MULTILINE)) == sorted(PUBLIC)


def test_the_site_builds_with_no_warnings(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr

    site = "".join(page.read_text(encoding="utf-8") for page in tmp_path.rglob("*.html"))
    shown = set(re.findall(r'<h\d id="([\w.]+)"', site))
    measures = tuple(
        f"{path}."
        for path, item in PUBLIC.items()
        if rg.RiskMeasure in getattr(item, "__bases__", ())
    )  # their methods are shown once, on the base
    assert {path for path in CALLABLES if not path.startswith(measures)} - shown == set()
    assert '<span class="filename">pump.csv</span>' in site
    assert "DEFAULT_TARGET" not in site
    assert "env,\N{NO-BREAK SPACE}policy" in site
    assert re.findall(r'<(?:script|link|img)\b[^>]*(?:src|href)="(?:https?:)?//[^"]*', site) == []
