"""The examples in the README and the manual run, and print what their comments say."""

import json
import re
import shlex
from pathlib import Path

import pytest

import planners
import riskdp_gym as rg
from planners.comparing.agents import AGENTS
from tests.storm import require_storm
from tests.support import riskdp

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"^```(python|console|csv|json|prism)(?: (\S+))?\n(.*?)^```", re.DOTALL | re.MULTILINE
)


def examples(pages):
    """A page's blocks in order. Those that need Storm run apart, so that only they can skip."""
    for name, blocks in pages.items():
        prism = [own for own in blocks if own[0] == "prism" or re.search(r"\w\.prism\b", own[2])]
        if others := [own for own in blocks if own not in prism]:
            yield pytest.param(others, id=name)
        if prism:
            yield pytest.param(prism, id=f"{name}-prism")


def run(blocks, capsys):
    """Yields what each example gives, and what its page promises."""
    if blocks[0][0] == "prism":
        require_storm()
    names = {"__name__": __name__}
    for language, file_name, text in blocks:
        if file_name:
            Path(file_name).write_text(text)
        elif language == "console":
            for command, shown in re.findall(r"^\$ riskdp (.*)\n((?:[^$].*\n)*)", text, re.M):
                output = " ".join(riskdp(*shlex.split(command)).stdout.split())
                lines = [" ".join(line.split()) for line in shown.splitlines()]
                yield [line for line in lines if line in output], lines
        else:
            capsys.readouterr()
            exec(text, names)
            promised = re.findall(r"^\s*print\(.*\)  # (.*)$", text, re.MULTILINE)
            yield capsys.readouterr().out.splitlines(), promised


TODAY = {page.name: BLOCK.findall(page.read_text()) for page in PAGES}
RELEASED = {
    f"{path.stem}-{name}": blocks
    for path in sorted((ROOT / "tests" / "stored").glob("examples-*.json"))
    for name, blocks in json.loads(path.read_text()).items()
}


@pytest.mark.filterwarnings("ignore:the (log|sample) has|the probabilities were counted")
@pytest.mark.parametrize("blocks", list(examples(TODAY)))
def test_examples_run(blocks, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for given, promised in run(blocks, capsys):
        assert given == promised


@pytest.mark.filterwarnings("ignore::riskdp_gym.RiskDPWarning")
@pytest.mark.parametrize("blocks", list(examples(RELEASED)))
def test_the_examples_of_released_manuals_still_run(blocks, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # A coin can beat the bound, so that one claim was wrong.
    corrected = "and no policy costs", "and no deterministic policy costs"
    blocks = [(*head, text.replace(*corrected)) for *head, text in blocks]
    # Several plans are within the gap of the optimum, and their risks in this world lie on both
    # sides of 13.5. The released tutorial printed whichever its planner happened to find.
    either = {"violated, nested risk 13": "violated, nested risk 14"}
    for given, promised in run(blocks, capsys):
        assert [either.get(line, line) for line in given] == promised


def test_each_example_file_has_a_name_of_its_own():
    names = [name for blocks in TODAY.values() for _, name, _ in blocks if name]
    assert len(names) == len(set(names))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_and_agent_is_documented():
    api, agents = ((ROOT / "docs" / name).read_text() for name in ("api.md", "agents.md"))
    assert [
        name for name in rg.__all__ + planners.__all__ if not re.search(rf"`{name}\b", api)
    ] == []
    assert [name for name in AGENTS if f"`{name}`" not in agents] == []
