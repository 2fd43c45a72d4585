import gymnasium as gym
import numpy as np
import pytest

import planners
import riskdp_gym as rg
from riskdp_gym.io.logs.reader import Log
from tests.support import (
    make,
    make_plain,
    problem_from_rows,
    riskdp,
    riskdp_json,
    small_problem,
    staged_problem,
)

HEADER = "state,control,next state,cost,risk cost\n"
# Control 0 is cheap and risky in state 1, and control 1 dear and safe. State 2 is like state 1.
LATER = [(x, u, x, 1, cost, d) for x in (1, 2) for u, cost, d in ((0, 0, 4), (1, 10, 0))]
MODEL = problem_from_rows([(0, 0, 1, 0.5, 0, 0), (0, 0, 1, 0.5, 2, 1), *LATER], 2)


def reweighted(problem, seed):
    rows = problem.outcomes()
    weight = rows.probability * np.random.default_rng(seed).uniform(0.6, 1.4, len(rows.state))
    pair = rows.state * problem.n_controls + rows.control
    rows = rows._replace(probability=weight / np.bincount(pair, weight)[pair])
    ends = {
        "terminal_cost": problem.terminal_cost,
        "terminal_risk_cost": problem.terminal_risk_cost,
    }
    return rg.RiskMDP(rows, horizon=problem.horizon, risk=problem.risk, **ends)


class Stepped(gym.Env):
    """A problem that can only be stepped."""

    def __init__(self, problem):
        self.laws = {
            (x, u): problem.outcomes(x, u)
            for x in range(problem.n_states)
            for u in problem.controls(x)
        }
        self.observation_space = gym.spaces.Discrete(problem.n_states)
        self.action_space = gym.spaces.Discrete(problem.n_controls)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        rows = self.laws[self.state, action]
        j = np.searchsorted(np.cumsum(rows.probability)[:-1], self.np_random.random())
        self.state = rows.next_state[j]
        return self.state, -rows.cost[j], False, False, {"cost": rows.risk_cost[j]}


def log_of(problem, steps, seed):
    rows, rng = problem.outcomes(), np.random.default_rng(seed)
    counts = [
        rng.multinomial(steps, problem.outcomes(x, u).probability)
        for x in range(problem.n_states)
        for u in problem.controls(x)
    ]
    taken = np.repeat(np.arange(len(rows.state)), np.concatenate(counts))
    return Log(0 * taken, *(column[taken] for column in (*rows[:3], *rows[4:])))


def test_outcomes_that_the_model_lacks_get_the_nearest_budget_or_the_least():
    plan = planners.solve_exact(MODEL)
    env = make(MODEL, 2.5, grid=plan.grid)
    first = plan.predict(env.reset()[0])[0][1:]
    assert sorted(first) == [0, 1]  # one outcome may go on cheaply, and the other must be safe
    cost, risk_cost = [(0.2, 0.1), (1.9, 1.2)][first.argmax()]
    world = problem_from_rows([(0, 0, 1, 0.75, cost, risk_cost), (0, 0, 2, 0.25, 0, 3), *LATER], 2)
    result = rg.validate(env, plan, 1000, world=world)
    assert result.exact.cost == pytest.approx(0.75 * cost + 0.25 * 10)
    assert result.exact.risk == pytest.approx(0.75 * (risk_cost + 4) + 0.25 * 3)
    assert (result.verdict, len(result.unknown_outcomes)) == ("violated", 2)
    assert "control 0 in state 0 leads to 2 at cost 0 and risk cost 3" in str(result)
    for source in (log_of(world, 200, 0), Stepped(world)):
        result = rg.validate(env, plan, 200, budget=100, world=source)
        assert (result.verdict, result.exact, len(result.unknown_outcomes)) == (
            "inconclusive",
            None,
            2,
        )


def test_a_world_is_matched_by_label_and_by_stage(tmp_path):
    problem = staged_problem(4, "cvar:0.5", 5)
    plan = planners.solve(problem, 8)
    env, path = make(problem, grid=plan.grid), tmp_path / "world.csv"
    rg.save_problem(problem, path)
    path.write_text(
        path.read_text()
        .replace("states,0,1,2", "states,2,0,1")
        .replace("controls,0,1", "controls,1,0")
    )
    result, exact = rg.validate(env, plan, 100, world=rg.load_problem(path)), rg.evaluate(env, plan)
    assert (result.exact.cost, result.exact.risk) == pytest.approx((exact.cost, exact.risk))
    assert result.unknown_outcomes == ()


DISASTER = problem_from_rows(
    [(0, 0, 0, 0.7, 0, 0), (0, 0, 0, 0.299, 0, 1), (0, 0, 0, 0.001, 0, 500)], 2, "cvar:0.5"
)


@pytest.mark.parametrize("source", ["model", "problem", "simulator", "log"])
@pytest.mark.parametrize("problem", [DISASTER, small_problem(3, "semideviation:0.5", horizon=2)])
def test_coverage_over_500_trials(problem, source):
    world = problem if source == "model" else reweighted(problem, 0)
    table, stepped = np.zeros((2, problem.n_states)), Stepped(world)
    env, true, covered = make_plain(problem), rg.evaluate(make_plain(world), table).risk, 0
    for seed in range(500):
        given = {"model": None, "problem": world, "simulator": stepped}.get(source, 0)
        given = log_of(world, 60, seed) if given == 0 else given
        low, high = rg.validate(env, table, 40, seed, world=given).risk_interval
        covered += low <= true <= high
    assert covered >= 475


def test_a_lake_more_slippery_than_the_model():
    def lake(success_rate):
        return gym.make("FrozenLake-v1", success_rate=success_rate)

    def model(success_rate):
        falls = {"risk_cost": lambda x, u, y, reward, terminated: terminated and reward == 0}
        return rg.from_gymnasium(lake(success_rate), horizon=12, risk="expectation", **falls)

    plan = planners.solve(model(0.9), 30)
    env = make(plan.problem, 0.1, grid=plan.grid)
    true = rg.validate(env, plan, 10, world=model(0.6)).exact
    result = rg.validate(env, plan, 4000, world=lake(0.6))
    assert (result.verdict, result.unknown_outcomes, result.source) == ("violated", (), "simulator")
    assert result.risk_interval[0] < true.risk < result.risk_interval[1]
    assert result.cost_interval[0] < true.cost < result.cost_interval[1]


def test_with_a_margin_a_simulator_is_stepped_until_it_decides():
    problem = problem_from_rows([(0, 0, 0, 0.5, 0, 0), (0, 0, 0, 0.5, 0, 1)])
    env = make_plain(problem, 0.5)
    decided, undecided = (
        rg.validate(env, [[0]], 100, margin=m, world=Stepped(problem)) for m in (0.12, 1e-3)
    )
    assert (decided.verdict, 100 < decided.episodes < 1000) == ("satisfied", True)
    assert (undecided.verdict, undecided.episodes) == ("inconclusive", 1000)


def test_a_log_as_people_save_it_and_the_pairs_that_need_data(tmp_path, paper):
    steps = [f"{x}.0;{u};{y};{[1, 3][u] + x};0,5" for x in (0,) for u in (0,) for y in (0, 1, 1, 2)]
    (tmp_path / "log.csv").write_text(
        "Pump log\n" + HEADER.replace(",", ";") + "\n".join(steps * 500), "utf-16"
    )
    result = riskdp_json(
        "validate",
        "paper",
        "--policy",
        "unconstrained",
        "--budget",
        1.6,
        "--log",
        tmp_path / "log.csv",
    )
    assert (result["verdict"], result["steps"], result["exact_risk"]) == (
        "inconclusive",
        2000,
        None,
    )
    assert result["most_needed"][0].endswith("(0 steps)")
    assert result["most_needed"][-1] == "control 0 in state 0 (2,000 steps)"


@pytest.mark.parametrize(
    ("problem", "text", "message"),
    [
        (
            "paper",
            HEADER + "0,0,7,1,0.5",
            "line 2, column 3 (next state): '7' is not a state of the model",
        ),
        ("paper", HEADER + "0,0,1,inf,0.5", "is not a finite number"),
        ("paper", "probability," + HEADER + "1,0,0,1,1,0.5", "use --world"),
        ("battery", HEADER + "0,hold,0,1,0", "needs a column named stage"),
    ],
)
def test_faults_of_a_log(tmp_path, problem, text, message):
    (tmp_path / "log.csv").write_text(text)
    assert message in riskdp("validate", problem, "--log", tmp_path / "log.csv", status=2).stderr


def test_a_breach_in_another_world_has_status_1(tmp_path):
    rg.save_problem(rg.load_problem("cliff-walk", slip=0.3), tmp_path / "icy.csv")
    options = "cliff-walk", "--regions", 20, "--world", tmp_path / "icy.csv"
    result = riskdp_json("validate", *options, status=1)
    assert result["exact_risk"] > result["budget"]
    assert riskdp_json("validate", *options, "--margin", 10)["verdict"] == "satisfied"


def test_the_approximate_interval_is_near_the_estimates_real_spread():
    problem, table = small_problem(3, "cvar:0.5"), np.zeros((3, 4))
    env = make_plain(problem)
    results = [rg.validate(env, table, world=log_of(problem, 400, seed)) for seed in range(60)]
    low, high = np.transpose([result.approximate_risk_interval for result in results])
    true, spread = rg.evaluate(env, table).risk, 3.92 * np.std([result.risk for result in results])
    assert np.mean((low <= true) & (true <= high)) >= 0.85
    assert np.mean(high - low) <= 2 * spread
