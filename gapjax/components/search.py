"""The search for the count and the parameters with the greatest evidence.

It is a short list of starts (`starts.py`), each followed by the same local search (`climb.py`). The
best evidence wins. Its relatives are Newtonized OMP (Mamandipoor, Ramasamy and Madhow 2016), VALSE
(Badiu, Hansen and Fleury 2017) and sliding Frank-Wolfe (Denoyelle, Duval, Peyré and Soubies 2019).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gapjax.components import grid, rivals, starts
from gapjax.components.climb import STEADY, Climb, Start, Summit, unclimbed
from gapjax.components.fit import fit
from gapjax.components.named import named_components
from gapjax.components.noise import noise_of, relearned
from gapjax.components.problem import Problem
from gapjax.core import loops
from gapjax.core.numerics import namespace, put
from gapjax.noise._outliers import Outliers

MOST_STARTS = 24


class State(NamedTuple):
    best: Summit
    is_pending: Any  # for each start of the plan
    tried: Any


def context_of(problem: Problem) -> starts.Context:
    noise = noise_of(problem, problem.nuisance.start(problem.y))
    if isinstance(problem.nuisance.noise, Outliers):  # or the starts would take spikes for lines
        noise = relearned(problem, noise, problem.empty(), np.True_)
    return starts.Context(
        problem, named_components(problem, noise), noise, grid.all_norms(problem, noise)
    )


def searched(problem: Problem, report: Callable[[int], None] | None = None) -> Summit:
    """`report` is told the count after each round, on NumPy."""
    context, plan, xp = context_of(problem), starts.plan(problem), namespace(problem.y)
    has_rivals = "rivals" not in problem.left_out and rivals.exist(
        problem, context.noise, context.norms
    )
    is_repeated = np.array([start.is_repeated for start in plan])

    def step(state: State) -> State:
        index, best = state.is_pending.argmax(), state.best
        start = loops.switch(index, [functools.partial(each.make, context, best) for each in plan])
        climb = Climb(problem, start, context.norms, np.False_ | has_rivals, best, report)
        found = loops.run(climb, start.is_worthwhile).here
        wins = (found.evidence > best.evidence + STEADY) | (state.tried == 0)
        wins &= (state.tried == 0) | (problem.count is None or found.model.count == problem.count)
        is_pending = put(state.is_pending, index, False) | (wins & is_repeated)
        return State(loops.select(wins, found, best), is_pending, state.tried + 1)

    blank = unclimbed(problem, Start(context.named, context.noise), context.norms)
    state = State(blank, xp.ones(len(plan), bool), np.int32(0))
    return loops.while_loop(
        lambda s: s.is_pending.any() & (s.tried < MOST_STARTS), step, state
    ).best


def gap(problem: Problem, truth: list[dict[str, Any]]) -> float:
    """Nats by which a local search from each term's true parameters beats the search, on NumPy."""
    context, layout = context_of(problem), problem.layout
    model = problem.empty()
    for term, values in enumerate(truth):
        count = max(map(np.size, values.values()))
        u, shared = np.full((count, len(layout.own)), 0.5), np.array(model.shared)
        for q in (q for q in layout.families[term]._parameters if q.is_free and q.name in values):
            place = q.place(np.clip(np.asarray(values[q.name]) - q.origin, q.low, q.high))
            if q.is_shared:
                shared[layout.shared.index(q)] = np.mean(place)
            else:
                u[:, layout.own.index(q)] = place
        new = problem.components(u, np.flatnonzero(layout.term == term), True)
        model = model._replace(shared=shared).joined(new, problem.max_count)  # type: ignore[arg-type]
    best, start = searched(problem), Start(model, context.noise, is_fresh=np.True_)
    told = loops.run(Climb(problem, start, context.norms, np.False_, best)).here
    # Each has its own floor for misshapen lines. They are compared over the higher.
    floor: Any = np.maximum(told.noise.floor, best.noise.floor)
    ours, theirs = (
        fit(problem, s.noise._replace(floor=floor), problem.y, s.model) for s in (best, told)
    )
    return float(theirs.evidence - ours.evidence)
