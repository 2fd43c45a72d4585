"""Logs as people keep them."""

import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import planners
import riskdp_gym as rg
from riskdp_gym.io.logs.reader import read_log
from tests.support import problem_from_rows

STEP_FILE = Path(__file__).parents[1] / "stored" / "steps-1.csv"
MODEL = problem_from_rows(
    [(x, 0, x, 1, 0, 0) for x in range(3)], 2, state_labels=["a", "b", "c"], control_labels=["go"]
)
# Three episodes: one of three steps that ends, one that is cut off, and one that ends at once.
LOG = pd.DataFrame(
    {
        "episode": [7, 7, 7, 8, 8, 9],
        "t": [0, 1, 2, 0, 1, 0],
        "obs": list("abcbac"),
        "action": "go",
        "next_obs": list("bcaaab"),
        "reward": [-1, -2, -3, -4, -5, -6],
        "risk": [0, 0, 1, 0, 0, 1],
        "terminated": [False, False, True, False, False, True],
        "truncated": [False, False, False, False, True, False],
    }
)


def noted(function, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **options)
    return result, " | ".join(str(warning.message) for warning in caught)


def counted(log, **options):
    return noted(rg.from_log, log, **{"horizon": 2, "risk": "expectation"} | options)


def frame(text):
    return pd.read_csv(io.StringIO(text.replace(" ", "\n")))


def steps(log):
    """By cost, which tells the rows of `LOG` apart."""
    columns = log.cost, log.stage, log.state, log.next_state, log.terminated, log.is_start
    return sorted(zip(*(column.tolist() for column in columns), strict=True))


def chance_of_ending(problem, stage=0):
    rows = problem.outcomes(0, 0, stage)
    return rows.probability[np.isin(rows.next_state, problem.end_states)].sum()


def coin_log(episodes, limit, chance=0.2):
    """One state. The column `luck` says whether a step truly ended its episode."""
    rng, rows = np.random.default_rng(0), []
    for episode in range(episodes):
        for stage in range(limit):
            luck = rng.random() < chance
            rows.append((episode, "s", "go", "s", -1, luck, stage == limit - 1))
            if luck:
                break
    names = ["episode", "obs", "action", "next_obs", "reward", "luck", "limit"]
    return pd.DataFrame(rows, columns=names)


ORDERS = {"as run": range(6), "interleaved": [0, 3, 1, 4, 2, 5], "shuffled": [4, 2, 5, 0, 3, 1]}
WHOLE = [
    (1, 0, 0, 1, False, True),
    (2, 1, 1, 2, False, False),
    (3, 2, 2, 0, True, False),
    (4, 0, 1, 0, False, True),
    (5, 1, 0, 0, False, False),
    (6, 0, 2, 1, True, True),
]


@pytest.mark.parametrize(
    ("order", "dropped"),
    [
        *((order, []) for order in ORDERS),
        ("as run", ["t"]),
        ("as run", ["episode"]),
        ("as run", ["episode", "t"]),
        ("interleaved", ["t"]),
    ],
)
def test_episodes_from_whichever_columns_show_them(order, dropped):
    log = LOG.iloc[list(ORDERS[order])].drop(columns=dropped)
    assert steps(read_log(log, MODEL)) == WHOLE
    linked, notes = noted(read_log, log.drop(columns="next_obs"), MODEL)
    expected = [(*row[:3], -1 if row[4] else row[3], *row[4:]) for row in WHOLE if row[0] != 5]
    assert steps(linked) == expected
    assert "1 last step" in notes


def test_environments_that_number_their_own_episodes():
    log = LOG.assign(env=[0, 0, 0, 1, 1, 1], episode=[0, 0, 0, 0, 0, 1], t=[0, 2, 4, 0, 2, 4])
    assert steps(read_log(log.iloc[ORDERS["interleaved"]], MODEL)) == WHOLE


@pytest.mark.parametrize(
    "values", [[1, 2, 3, 4, 5, 6], [0, 10, 20, 0, 10, 0], [21, 4, 9, 30, 2, 2]]
)
def test_a_step_column_that_counts_something_else_is_no_stage(values):
    assert steps(noted(read_log, LOG.assign(t=values), MODEL)[0]) == WHOLE


def test_what_shows_no_start():
    assert read_log(LOG[1:], MODEL).is_start.tolist() == [False, False, True, False, True]
    bare = read_log(LOG[["obs", "action", "next_obs", "reward", "risk"]], MODEL)
    assert (bare.is_start, bare.terminated, set(bare.stage)) == (None, None, {-1})
    mixed, notes = noted(
        read_log, LOG.iloc[ORDERS["shuffled"]].drop(columns=["episode", "t"]), MODEL
    )
    assert mixed.is_start is None and "not consecutive" in notes


def test_no_step_leads_over_a_missing_row_or_into_another_run():
    gap = frame("ep,step,s,a,r 0,0,a,go,1 0,1,b,go,2 0,2,b,go,3 0,4,c,go,4 0,5,a,go,5")
    assert noted(read_log, gap, MODEL)[0].cost.tolist() == [-1, -2, -4]
    runs = pd.concat([frame("ep,s,a,r 0,a,go,1 0,b,go,2 1,c,go,3 1,b,go,4")] * 2)
    log, notes = noted(read_log, runs, MODEL)
    assert log.cost.tolist() == [-1, -3] * 2 and "came before" in notes


def test_a_final_state_in_a_row_of_its_own():
    log = frame("ep,s,a,r,risk,done 0,a,go,1,0,0 0,b,go,2,0,1 0,c,,,, 1,b,go,3,0,0 1,c,,,,1")
    expected = [(-3, 0, 1, 2, True, True), (-2, 1, 1, 2, True, False), (-1, 0, 0, 1, False, True)]
    assert steps(read_log(log, MODEL)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,s,a,r 0,a,go,1 0,b,go,1 1,a,go,1 1,b,go,1 2,a,go,1 2,b,go,1", "not consecutive"),
        ("stage,s,a,r 0,a,go,1 0,b,go,1 1,a,go,1 1,b,go,1", "row 3.*twice in a row"),
        ("s,a,nxt,r a,go,b,1 a,go,a,1", "'nxt' holds states"),
        ("ep,s,a,r 0,a,go,1 1,b,go,1", "no step of the log has a known next state"),
        ("s,a,next_s,r a,go,b,1 a,go,,1", "row 1.*the cell is empty"),
        (
            "ep,s,a,r,risk "
            + " ".join(f"{i},a,go,0,0 {i},b,go,0,1" for i in range(3))
            + " 3,a,go,0,0" * 3,
            "last steps hold the largest risks",
        ),
    ],
)
def test_logs_that_would_be_misread_are_refused(text, message):
    with pytest.raises(rg.InputError, match=message):
        counted(frame(text))


def test_counting_ends_and_starts():
    problem, notes = counted(LOG)
    assert problem.state_labels == ("a", "b", "c", "end")
    assert problem.initial_distribution.tolist() == [1 / 3] * 3 + [0]
    assert problem.outcomes(2, 0).next_state.tolist() == [3, 3]
    assert "never seen" not in notes and "absorbing" not in notes
    reached = LOG.assign(next_obs=["b", "c", "won", "a", "a", "won"])
    assert counted(reached, end_states=["b"])[0].end_states.tolist() == [1, 3]


@pytest.mark.parametrize("has_next", [True, False])
@pytest.mark.parametrize("form", ["apart", "either", "done and truncated", "done only"])
def test_a_time_limit_does_not_change_the_chance_of_ending(form, has_next):
    log = coin_log(4000, 3)
    luck, limit = log.pop("luck"), log.pop("limit")
    flags = {
        "apart": {"terminated": luck, "truncated": limit},
        "either": {"terminated": luck, "truncated": limit & ~luck},
        "done and truncated": {"done": luck | limit, "truncated": limit & ~luck},
        "done only": {"done": luck | limit},
    }
    problem, notes = counted(log.assign(**flags[form]).drop(columns=[] if has_next else "next_obs"))
    assert chance_of_ending(problem) == pytest.approx(0.2, abs=0.015)
    assert ("time limit" in notes) == (form == "done only")


def test_cuts_at_any_stage_do_not_change_it_either():
    log = coin_log(4000, 50).drop(columns=["next_obs", "limit", "episode"])
    cut = np.random.default_rng(1).random(len(log)) < 0.4
    problem, _ = counted(log.assign(truncated=cut & ~log.luck).rename(columns={"luck": "done"}))
    assert chance_of_ending(problem) == pytest.approx(log.luck.mean(), abs=1e-3)


def test_only_a_time_limit_is_taken_for_one():
    fixed = coin_log(5, 4, chance=0).drop(columns="luck").rename(columns={"limit": "done"})
    assert counted(fixed)[0].state_labels == ("s",)
    assert not counted(fixed.assign(truncated=fixed.done))[0].end_states.size
    free = coin_log(50, 1000).drop(columns="limit").rename(columns={"luck": "done"})
    assert chance_of_ending(counted(free)[0]) == pytest.approx(50 / len(free))
    route = frame("s,a,r,done" + " a,go,1,0 b,go,5,1" * 9)
    assert planners.solve(counted(route, horizon=9)[0]).frontier()[1][-1] == -6


def test_a_next_state_that_the_model_lacks_must_end_the_episode():
    log = LOG.assign(next_obs=["b", "c", "lost", "a", "a", None])
    assert read_log(log, MODEL).next_state.tolist() == [1, 2, -1, 0, 0, -1]
    with pytest.raises(rg.InputError, match="'lost' is not a state of the model"):
        read_log(log.assign(terminated=False), MODEL)


def test_reward_and_cost_as_safe_rl_code_writes_them():
    log = LOG.assign(risk=LOG.risk > 0).rename(columns={"risk": "cost"})
    read, notes = noted(read_log, log, MODEL)
    assert (read.cost.tolist(), read.risk_cost.tolist()) == ([1, 2, 3, 4, 5, 6], [0, 0, 1, 0, 0, 1])
    assert "'cost' was taken for the risk cost" in notes
    read, notes = noted(read_log, LOG.drop(columns="risk"), MODEL)
    assert np.isnan(read.risk_cost).all() and "no column named risk cost" in notes
    assert counted(LOG.drop(columns="risk"))[0].outcomes(2, 0).risk_cost.tolist() == [3, 6]


def test_rl_names_give_way_to_ours():
    log = frame("obs,state,action,next_state,reward,costs 5,a,go,a,1,7")
    problem, notes = counted(log)
    assert (problem.state_labels, problem.outcomes().risk_cost.tolist()) == (("a",), [-1])
    assert "ignored columns: 'obs', 'costs'" in notes


def test_stages_that_count_from_1():
    rows = " 1,1,a,go,a,1,0 1,2,a,go,b,9,0 2,1,b,go,b,1,0 2,2,b,go,a,9,0"
    problem, notes = counted(frame("episode,stage,state,control,to,cost,risk" + rows), period=2)
    assert [problem.outcomes(0, 0, stage).cost.tolist() for stage in (0, 1)] == [[1], [9]]
    assert problem.initial_distribution.tolist() == [0.5, 0.5] and "counts from 1" in notes


@pytest.mark.parametrize("given", [{}, {"terminal_risk_cost": [10]}])
def test_a_released_step_file_counts_terminal_costs_once(given):
    problem, notes = counted(STEP_FILE, **given)
    assert problem.outcomes().risk_cost.tolist() == [1]
    assert problem.terminal_risk_cost.tolist() == [10]
    assert "budget" not in notes and read_log(STEP_FILE, problem).has_terminal_costs


def test_terminal_costs_of_a_step_file_are_discounted_once_and_may_be_absent():
    log = pd.read_csv(STEP_FILE)
    discounted = log.assign(**{"risk cost": 0.1 + (log.stage == 1) * 0.9 * 7})
    problem, _ = counted(discounted, discount=0.9)
    assert problem.outcomes().risk_cost.tolist() == [0.1]
    assert problem.terminal_risk_cost == pytest.approx([7])
    problem, _ = counted(log.assign(**{"risk cost": 1}), terminal_risk_cost=[10])
    assert problem.outcomes().risk_cost.tolist() == [1]
    problem, _ = counted(log, period=2, terminal_risk_cost=[10])
    assert problem.outcomes(0, 0, 1).risk_cost.tolist() == [1]
    assert "includes any terminal risk cost" in counted(log, period=2)[1]


def test_a_step_file_that_gives_terminal_costs_apart():
    log = pd.read_csv(STEP_FILE)
    last = np.where(log.stage == 1, 1, np.nan)
    apart = {"step cost": 0, "step risk cost": 1, "terminal cost": 0 * last}
    log = log.assign(**apart, **{"terminal risk cost": 10 * last})
    problem, _ = counted(log)
    assert (problem.outcomes().risk_cost.tolist(), problem.terminal_risk_cost[0]) == ([1], 10)
    assert counted(log, terminal_risk_cost=[3])[0].terminal_risk_cost[0] == 3
    read = read_log(log, problem)
    assert (set(read.risk_cost), read.has_terminal_costs) == ({1}, False)
