"""A policy's limits in models drawn from the counts: each is the mean of its memory's charges."""

import numpy as np

from riskdp_gym.evaluation.exact.charges import edge_charges, final_charges, start_charge
from riskdp_gym.evaluation.exact.graph import Graph
from riskdp_gym.evaluation.validation.posterior import Summand
from riskdp_gym.limits.memory import Memory, Visited
from riskdp_gym.limits.places import LimitPlaces
from riskdp_gym.limits.totals import Total, total_of
from riskdp_gym.model.dynamics import outcomes_of, resting_mask
from riskdp_gym.model.horizon import decision_stages, is_endless, stages_until
from riskdp_gym.support.checks import Array

_MOST_SWEEPS = 200  # with no horizon. They only rank the outcomes


def worst_outcome(memory: Memory) -> tuple[int, Array]:
    """The outcome that does most harm to a limit, with the best that can follow it; and for each
    stage, the mean total of that and the outcome together.
    """
    problem, limit = memory.problem, memory.limit
    outcomes, runs = outcomes_of(problem), ~resting_mask(problem)
    if isinstance(memory, Visited):
        goes_on = ~memory.inside[outcomes.next_state]
        total = Total(~goes_on * float(limit.sign), np.zeros(problem.n_states), 1.0)
    else:
        sign = limit.sign * (-1 if "<" in limit.relation else 1)
        total, goes_on = total_of(problem, limit.subject).times(sign), np.array(True)
    stages = decision_stages(problem)
    sweeps = min(stages_until(problem), _MOST_SWEEPS) if is_endless(problem) else stages
    later, worst = total.terminal * (not is_endless(problem)), np.zeros(stages)
    harm, is_step = np.zeros(len(outcomes.cost)), runs[outcomes.rows().state]
    for stage in reversed(range(sweeps)):
        z = total.amount + total.discount * goes_on * later[outcomes.next_state]
        pairs, z = outcomes.pairs_at(stage), np.where(is_step, z, -np.inf)
        means = outcomes.pair_means(np.where(is_step, z, 0.0))[pairs[0] : pairs[-1]]
        later = np.minimum.reduceat(means, pairs[:-1] - pairs[0])
        harm, worst[min(stage, stages - 1)] = harm + z, z.max()
    return int(harm.argmax()), worst


def limit_summand(graph: Graph, number: int) -> tuple[Summand, float]:
    """With the constant, its mean over the starts is the limit's statistic times its sign. A CVaR
    keeps the policy's own threshold, which errs against it.
    """
    places = graph.places
    assert isinstance(places, LimitPlaces)
    memory, amounts, unseen = places.memories[number], [], []
    worst, remainder = worst_outcome(memory)
    for stage, layer in enumerate(graph.layers):
        level = places.levels(layer.place)[number]
        amounts.append(edge_charges(graph, number, stage, layer))
        if memory.limit.kind == "mean":
            unseen.append(np.full(len(level), remainder[stage]))
        else:  # what follows depends on the memory; where the pair lists the outcome, it counts
            unseen.append(np.full(len(level), -np.inf))
            if not memory.gains and memory.limit.sign > 0:
                unseen[-1] = 1.0 * memory.step(stage, layer.state, level, 0 * level + worst)[1]
    summand = Summand(amounts, unseen, final_charges(graph, number), memory.discount)
    return summand, start_charge(graph, number)
