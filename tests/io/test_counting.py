import pandas as pd
import pytest

import riskdp_gym as rg
from tests.support import make_plain, riskdp, riskdp_json

COLUMNS = ["stage", "state", "control", "next state", "cost", "risk cost"]
STEPS = [(0, "good", "run", "good", 0, 0)] * 30 + [(1, "good", "run", "worn", 0, 0)] * 10
STEPS += [(1, "worn", "mend", "good", 3, 0)] * 2 + [(0, "worn", "mend", "good", 4, 1)]


def counted(log, **options):
    with pytest.warns(rg.RiskDPWarning) as caught:
        problem = rg.from_log(log, horizon=4, risk="worst", **options)
    return problem, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("form", ["frame", "csv", "xlsx"])
def test_probabilities_are_shares_and_the_notes_say_what_is_thin(tmp_path, form):
    log = pd.DataFrame(STEPS, columns=COLUMNS)
    if form != "frame":
        (log.to_csv if form == "csv" else log.to_excel)(path := tmp_path / f"log.{form}")
        log = path
    problem, notes = counted(log)
    assert problem.outcomes(0, 0).probability.tolist() == [0.75, 0.25]
    assert problem.outcomes(1, 1).probability == pytest.approx([2 / 3, 1 / 3])
    assert problem.initial_distribution == pytest.approx([30 / 31, 1 / 31])
    assert "under 30: mend in worn (3)" in notes and "thinnest one of 0.63" in notes
    assert "not admissible: mend in good, run in worn" in notes


def test_a_period_counts_stages_apart():
    problem, _ = counted(pd.DataFrame(STEPS, columns=COLUMNS), period=2)
    assert [problem.outcomes(1, 1, stage).cost.tolist() for stage in range(4)] == [[4], [3]] * 2


def test_from_records_to_a_checked_policy(paper, tmp_path):
    env, coin = make_plain(paper), [[[0.5, 0.5]] * 3] * 3
    for seed, name in enumerate(("past.csv", "new.csv")):
        rg.trace(env, coin, 20_000, seed).save(tmp_path / name)
    settings = "--from-log", "--horizon", 3, "--risk", "semideviation:0.2", "--budget", 1.2
    solved = riskdp_json("solve", tmp_path / "past.csv", *settings, "--out", tmp_path / "p.plan")
    assert solved["cost"] == pytest.approx(8.48, abs=0.15)
    checking = "--plan", tmp_path / "p.plan", "--log", tmp_path / "new.csv", "--margin", 0.1
    assert riskdp_json("validate", *checking)["verdict"] == "satisfied"
    assert "--from-log" in riskdp("solve", tmp_path / "past.csv", status=2).stderr
