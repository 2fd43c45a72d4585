"""The planner where amounts or chances differ greatly in size, or a total just meets a level."""

import math

import numpy as np
import pytest

import planners
import riskdp_gym as rg
from planners.dp.mixing import lattices
from planners.dp.mixing.changes import _least
from tests.limits.extreme import Demand, Row, Tiny, check_answer, draw_question


def one_state(*controls, horizon=1, discount=1.0):
    """Each control is a cost, and then pairs of a chance and a risk cost."""
    rows = [[Row(chance, 0, cost, risk) for chance, risk in law] for cost, *law in controls]
    return Tiny([rows], {0: 1.0}, horizon, discount)


def solved(tiny, *limits, **options):
    return planners.solve_within(tiny.problem(), limits, progress=False, **options)


def best_value(tiny, limit):
    """Of a limit that is infeasible."""
    with pytest.raises(rg.InfeasibleBudgetError) as caught:
        solved(tiny, limit)
    return str(caught.value).rpartition(" is ")[2]


@pytest.fixture(params=["listed", "lattices"])
def either_memory(request, monkeypatch):
    """A large problem has too many totals to list, and must get the same answers."""
    monkeypatch.setattr(lattices, "_MOST_LEVELS", 100)
    if request.param == "lattices":
        monkeypatch.setattr(lattices, "_MOST_LISTED", 0)


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_every_answer_is_true_of_the_listed_policies(either_memory, first):
    for seed in range(first, first + 50):
        check_answer(*draw_question(seed), randomised=seed % 3 == 0)


@pytest.mark.parametrize("amounts", [(1,), (1e-9, 1e12)])
def test_a_late_amount_counts_however_small_the_discount_makes_it(amounts):
    def world(chance):
        failures = [(chance / len(amounts), amount) for amount in amounts]
        return one_state((0, (1 - chance, 0), *failures), horizon=365, discount=0.9)

    limit = "chance(total(risk_cost) > 0) <= 25%"
    assert solved(world(0.0005), limit).cost == 0
    assert best_value(world(0.001), limit) == f"{100 * (1 - 0.999**365):.9g}%"


@pytest.mark.parametrize("unused", [1e12, 1e12 + 0.3])
def test_a_huge_amount_that_is_not_used_hides_nothing(either_memory, unused):
    tiny = one_state((0, (0.9, 0), (0.1, 5)), (1, (1, unused)))
    assert best_value(tiny, "chance(total(risk_cost) > 2) <= 5%") == "10%"
    assert best_value(tiny, "cvar(risk_cost, 0.1) <= 4.9") == "5"
    assert solved(tiny, "cvar(risk_cost, 0.1) <= 5").cost == 0


@pytest.mark.parametrize(
    ("limit", "best"),
    [
        ("mean(risk_cost) <= 1", "5"),
        ("cvar(risk_cost, 0.5) <= 4.999", "5"),
        ("chance(total(risk_cost) > 4.999) <= 50%", "100%"),
    ],
)
def test_a_gain_that_cannot_be_reached_loosens_nothing(either_memory, limit, best):
    tiny = Tiny([[[Row(1, 0, 0, 5)]], [[Row(1, 1, 0, -1e12)]]], {0: 1.0}, 1)
    assert best_value(tiny, limit) == best


@pytest.mark.parametrize(
    "demand",
    [
        Demand("mean", 1, 1.0),
        Demand("cvar", 1, 1.0, tail=0.5),
        Demand("cvar", 1, 1.0, tail=1.0),
        Demand("total", 1, 0.0, level=1.0),
    ],
    ids=str,
)
@pytest.mark.parametrize("amount", [5, 1 + 1e-7])
def test_a_gain_that_the_policy_does_not_meet_loosens_nothing(either_memory, demand, amount):
    tiny = one_state((0, (1, amount)), (9, (1, -1e12)))
    assert check_answer(tiny, [demand]).cost == 9


def test_amounts_that_cancel_are_forgiven_their_rounding():
    table = [[[Row(1, x + 1, 0, risk)]] for x, risk in enumerate([0.1, 0.2, -0.3])]
    tiny = Tiny([*table, [[Row(1, 3, 0, 0)]]], {0: 1.0}, 3)
    for sign in (1, -1):
        for demand in (Demand("mean", sign), Demand("cvar", sign, tail=0.5)):
            assert check_answer(tiny, [demand]).cost == 0
    assert best_value(tiny, "chance(total(risk_cost) > 0) >= 1%") == "0%"
    assert "infeasible" in str(check_answer(tiny, [Demand("mean", 1, -1e-11)]))


@pytest.mark.parametrize(("relation", "chance"), [(">=", 10), (">", 10), ("<", 90), ("<=", 90)])
def test_a_small_level_beside_a_large_amount(either_memory, relation, chance):
    tiny = one_state((0, (0.9, 0), (0.1, 2e6)))
    statistic = f"chance(total(risk_cost) {relation} 0.001)"
    assert best_value(tiny, f"{statistic} <= 5%") == f"{chance}%"
    assert best_value(tiny, f"{statistic} >= 95%") == f"{chance}%"


@pytest.mark.parametrize("horizon", [1, 2, 200])
def test_ties_under_a_discount(either_memory, horizon):
    sure = one_state((0, (1, 1)), horizon=horizon, discount=0.9)
    assert solved(sure, "chance(total(risk_cost) >= 1) >= 95%").cost == 0
    rare = one_state((0, (0.9, 0), (0.1, 1)), horizon=horizon, discount=0.9)
    assert solved(rare, "cvar(risk_cost, 0.1) >= 0").cost == 0


@pytest.mark.parametrize("sign", [1, -1])
def test_a_tie_between_totals_that_no_lattice_holds(sign):
    tiny = one_state((0, (1, math.pi)), (1, (0.5, -1), (0.5, 9)), horizon=3, discount=0.9)
    total = math.pi * 2.71
    assert check_answer(tiny, [Demand("cvar", sign, total, tail=0.1)]).cost == 0
    demand = Demand("total", -1, 1.0, relation="<=" if sign > 0 else ">=", level=total)
    assert check_answer(tiny, [demand]).cost == 0


@pytest.mark.parametrize(("relation", "level"), [(">=", 1), ("<", 1)])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("chance", [5e-9, 1e-14])
def test_a_start_with_a_tiny_chance(relation, level, sign, chance):
    rare, usual = (1, 0) if relation == ">=" else (0, 1)
    tiny = Tiny([[[Row(1, 0, 0, rare)]], [[Row(1, 1, 0, usual)]]], {0: chance, 1: 1 - chance}, 1)
    demand = Demand("total", sign, chance, relation=relation, level=level)
    assert check_answer(tiny, [demand]).cost == 0
    tighter = demand._replace(bound=chance * (1 - sign * 1e-6))
    assert isinstance(check_answer(tiny, [tighter]), rg.InfeasibleBudgetError)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("chance", [5e-9, 1e-14])
def test_a_tiny_chance_of_staying_below_a_level(sign, chance):
    tiny = one_state((0, (chance, 0), (1 - chance, 1)))
    demand = Demand("total", sign, chance, relation="<", level=1)
    assert check_answer(tiny, [demand]).cost == 0
    tighter = demand._replace(bound=chance * (1 - sign * 1e-6))
    assert isinstance(check_answer(tiny, [tighter]), rg.InfeasibleBudgetError)


@pytest.mark.parametrize(("relation", "sign"), [(">", -1), (">=", 1), ("<", -1), ("<=", 1)])
@pytest.mark.parametrize("miss", [1.5e-12, -1.5e-12])
def test_a_total_within_rounding_of_a_level_ties_with_it(either_memory, relation, sign, miss):
    """Each of these limits is broken by a tie, and the opposite one is kept."""
    tiny = one_state((0, (1, 1)))
    demand = Demand("total", sign, 0.5, relation=relation, level=1 + miss)
    assert not isinstance(check_answer(tiny, [demand]), planners.Solution)
    opposite = check_answer(tiny, [demand._replace(sign=-sign)])
    assert not isinstance(opposite, rg.InfeasibleBudgetError)


def test_a_start_that_is_an_end_leaves_a_tie_feasible():
    table = [
        [
            [
                Row(1, 1, 1, 0.1),
            ]
        ],
        [[Row(1, 1, 0, 0)]],
    ]
    for chance in np.linspace(0.05, 0.95, 19).tolist():
        tiny = Tiny(table, {0: chance, 1: 1 - chance}, 1, ends=(1,))
        demand = Demand("mean", -1, float(f"{0.1 * chance:.12g}"))
        assert check_answer(tiny, [demand]).cost == pytest.approx(chance)


def test_a_bound_is_passed_by_its_rounding_only_if_no_policy_keeps_it():
    demand = Demand("mean", 1, 1 - 5e-10)
    assert check_answer(one_state((0, (1, 1))), [demand]).cost == 0
    # With a second limit the policy is a table, so no budget adds a tolerance of its own.
    tiny = one_state((0, (1, 1)), (1, (1, demand.bound)))
    assert check_answer(tiny, [demand, Demand("mean", 1, 9.0)]).cost == 1
    refusal = check_answer(one_state((0, (1, 1))), [demand._replace(bound=1 - 2e-9)])
    assert isinstance(refusal, rg.InfeasibleBudgetError)


def test_a_small_tail_does_not_magnify_rounding_into_a_proof(either_memory):
    tiny = one_state((0, (0.5, 1), (0.5, math.pi)), discount=0.9)
    answer = check_answer(tiny, [Demand("cvar", 1, math.pi * (1 - 3e-10), tail=1e-8)])
    assert not isinstance(answer, rg.InfeasibleBudgetError)


def test_equal_changes_are_taken_in_order():
    key = np.random.default_rng(0).integers(0, 5, 2000).astype(float)
    assert _least(key).tolist() == sorted(range(2000), key=key.__getitem__)[:150]
