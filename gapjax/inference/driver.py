"""The driver: runs the stages of a plan until one finishes, and keeps the best answer.

After every run it does the same three things, from one copy of the code: it polishes a nearly exact
estimate into an exact fit, checks an estimate for a poor fit, and keeps the better answer.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.custom_batching import custom_vmap

from gapjax.core import lanes, loops
from gapjax.core.numerics import is_traced, namespace
from gapjax.core.solution import Solution, Status, updated
from gapjax.inference.answer import Answer, Merit, better, exact
from gapjax.inference.fit_check import checked
from gapjax.inference.polish import polished
from gapjax.inference.request import Request, factorised, working_problem
from gapjax.inference.stage import Outcome, Plan, Run
from gapjax.operators._compiled import jit
from gapjax.problem.scaling import conclude
from gapjax.problem.spectrum import Spectrum
from gapjax.problem.working import Problem


class Progress(NamedTuple):
    """The best answer so far, in the caller's units."""

    solution: Solution
    merit: Merit
    source: Any  # the place in the plan of the stage that found it
    finished: Any


class Search(NamedTuple):
    """The progress after some stages, with what a derivative needs of them."""

    progress: Progress
    spectrum: Spectrum | None
    saved: tuple[Any, ...]  # by each stage that was reached


Advance = Callable[[Plan, Any, Spectrum | None, Progress | None], Search]
"""`advance` for some request, or for many."""


def search(plan: Plan, request: Request, spectrum: Spectrum | None = None) -> Search:
    """Runs the plan, with no derivative. The spectrum may be known already."""
    if namespace(request.y) is np:
        return part_by_part(_groups(plan), functools.partial(advance, request), spectrum)
    if is_traced(request):
        return _traced_search(request, plan, spectrum)
    alone = [(stage,) for stage in plan]
    return part_by_part(alone, functools.partial(_compiled_advance, request), spectrum)


def part_by_part(parts: Sequence[Plan], advance: Advance, spectrum: Spectrum | None) -> Search:
    """Decides in Python when to stop, so that only the parts that are reached are compiled."""
    progress, saved, place = None, (), 0
    for part in parts:
        last = advance(part, np.int32(place), spectrum if part[0].dense else None, progress)
        progress, saved, place = last.progress, (*saved, *last.saved), place + len(part)
        spectrum = last.spectrum if spectrum is None else spectrum
        if not is_traced(progress.finished) and np.asarray(progress.finished).all():
            break
    assert progress is not None
    return Search(progress, spectrum, saved)


def _groups(plan: Plan) -> list[Plan]:
    """The stages that check themselves, which factorise nothing; and the rest."""
    return [tuple(group) for _, group in itertools.groupby(plan, lambda stage: stage.checks_itself)]


@functools.partial(jit, static_argnums=1)
def _traced_search(request: Request, plan: Plan, spectrum: Spectrum | None) -> Search:
    """The whole plan as one program, in which a lane of `vmap` pays only for what it needs.

    Lanes that share A take AMP's steps together, as matrix products, and share one factorisation.
    For all else a CPU is quickest with one lane at a time: its matrix stays in the cache, and a
    lane that has finished waits for no other.
    """

    def whole(request: Request, spectrum: Spectrum | None) -> Search:
        return part_by_part(_groups(plan), functools.partial(_if_open, request), spectrum)

    alone = custom_vmap(whole)

    @alone.def_vmap
    def in_lanes(size: int, has_lanes: Any, request: Request, spectrum: Any) -> tuple[Search, Any]:
        in_turn = lanes.are_quicker_in_turn(request)
        shares_A = not any(jax.tree.leaves((_matrix_alone(has_lanes[0], False), has_lanes[1])))
        if shares_A:
            each = functools.partial(_in_lanes_on_one_matrix, request, has_lanes[0], in_turn)
            found = part_by_part(_groups(plan), each, spectrum)
        else:
            found = lanes.mapped(
                alone if in_turn else whole, (request, spectrum), has_lanes, in_turn
            )
        marks = jax.tree.map(lambda _: True, found)
        return found, marks._replace(spectrum=jax.tree.map(lambda _: not shares_A, found.spectrum))

    return alone(request, spectrum)


def _in_lanes_on_one_matrix(
    request: Request,
    has_lanes: Any,
    in_turn: bool,
    stages: Plan,
    first: Any,
    spectrum: Spectrum | None,
    progress: Progress | None,
) -> Search:
    """`_if_open` in each lane. A is factorised once, and only if some lane needs that."""
    if stages[0].dense and spectrum is None:
        blank = _matrix_alone(request, np.zeros(request.A.shape[0], request.y.dtype))
        factors = functools.partial(_compiled_spectrum_of, blank)
        is_needed = np.True_ if progress is None else ~progress.finished.all()
        spectrum = loops.when_any(is_needed, factors, loops.zeros_like(factors))

    def one(request: Request, progress: Progress | None) -> Search:
        return _if_open(request, stages, first, spectrum, progress)

    in_turn = in_turn and not stages[0].checks_itself
    found = lanes.mapped(one, (request, progress), (has_lanes, True), in_turn)
    return found._replace(spectrum=spectrum)


def _matrix_alone(request: Request, y: Any) -> Request:
    """What the spectrum depends on, with this y in place of the rest."""
    return request.replace(y=y, noise_std=None, noise_floor=None, prior=None, values=None)


def _if_open(
    request: Request, stages: Plan, first: Any, spectrum: Spectrum | None, progress: Progress | None
) -> Search:
    """`advance`, unless the search has finished."""
    run = functools.partial(_compiled_advance, request, stages, first, spectrum, progress)
    if progress is None:
        return run()
    skipped = loops.zeros_like(run)._replace(progress=progress)
    return loops.when_any(~progress.finished, run, skipped)


class _State(NamedTuple):
    """`Progress` in working units."""

    best: Answer
    source: Any
    iterations: Any
    finished: Any


def advance(
    request: Request,
    stages: Plan,
    first: Any,
    spectrum: Spectrum | None,
    progress: Progress | None,
) -> Search:
    """Runs some stages of a plan, from the one in place `first`, on top of any earlier progress.

    They are all of one of the `_groups`. Of the spectrum it returns only one that it has made.
    """
    problem = working_problem(request)
    if stages[0].dense:
        problem = factorised(request, problem, spectrum)
    saved = tuple(stage.init(problem) for stage in stages)
    state, saved = _run_stages(stages, first, problem, _initial_state(problem, progress), saved)
    solution = _concluded(request, problem, state.best)
    if progress is not None:
        solution = loops.select(state.source < first, progress.solution, solution)
    solution = updated(solution, iterations=problem.xp.asarray(state.iterations, np.int32))
    progress = Progress(solution, state.best.merit, state.source, state.finished)
    return Search(progress, problem.spectrum if spectrum is None else None, saved)


_compiled_advance = jit(advance, static_argnums=1)


def _initial_state(problem: Problem, progress: Progress | None) -> _State:
    if progress is not None:
        best, iterations = recalled(problem, progress), progress.solution.iterations
        return _State(best, progress.source, iterations, progress.finished)
    is_zero = ~(problem.y != 0).any()  # so is the y of invalid input
    fits = is_zero if problem.values is None else is_zero & (problem.values == 0).any()
    best = exact(problem, problem.zeros(), fits, fits)
    return _State(best, np.int32(0), np.int32(0), is_zero)


def _run_stages(
    stages: Plan, first: Any, problem: Problem, state: _State, saved: tuple[Any, ...]
) -> tuple[_State, tuple[Any, ...]]:
    """One loop over every run of every stage, with a switch to pick the engine."""
    schedule = [
        (np.int32(index), np.int32(number))
        for index, stage in enumerate(stages)
        for number in range(stage.runs)
    ]

    def run(position: Any, state: _State, saved: tuple[Any, ...]) -> tuple[_State, Any]:
        index, number = loops.choose(position, schedule)

        def engine(i: int) -> Outcome:
            outcome = stages[i].run(problem, Run(number, state.best, saved[i], ~state.finished))
            return outcome._replace(
                saved=(*saved[:i], outcome.saved, *saved[i + 1 :]),
                to_polish=outcome.answer if outcome.to_polish is None else outcome.to_polish,
            )

        outcome = loops.switch(index, [functools.partial(engine, i) for i in range(len(stages))])
        answer = outcome.answer
        if not stages[0].checks_itself:
            answer = _examined(problem, outcome, state)
        replaces = (
            outcome.replaces & ~state.best.is_exact & (state.best.merit.poor | ~answer.merit.poor)
        )
        improves = (answer.merit.beats(state.best.merit) | replaces) & ~state.finished
        best, source = loops.select(improves, (answer, first + index), (state.best, state.source))
        finished = _suffices(problem, best) | (outcome.is_final & ~answer.merit.poor)
        iterations = state.iterations + outcome.iterations * ~state.finished
        # A lane that has finished keeps what its stage saved, for the derivative.
        saved = loops.select(state.finished, saved, outcome.saved)
        return _State(best, source, iterations, state.finished | finished), saved

    def unless_finished(position: Any, carried: tuple[_State, Any]) -> tuple[_State, Any]:
        return loops.when_any(~carried[0].finished, lambda: run(position, *carried), carried)

    if len(schedule) == 1:
        return run(np.int32(0), state, saved)
    return loops.repeat(len(schedule), unless_finished, (state, saved))


def _examined(problem: Problem, outcome: Outcome, state: _State) -> Answer:
    """The answer, polished and checked. It inherits the evidence of one that it replaces."""
    assert outcome.to_polish is not None
    merit = outcome.answer.merit
    evidence = loops.select(outcome.replaces, state.best.merit.evidence, merit.evidence)
    answer = outcome.answer._replace(merit=merit._replace(evidence=evidence))
    fit = polished(problem, outcome.to_polish, outcome.is_promising & ~state.finished)
    return checked(problem, better(fit, answer))


def _suffices(problem: Problem, answer: Answer) -> Any:
    """Whole blocks that fit exactly are too unlikely a coincidence to look any further."""
    is_shared = problem.block_size > 0 or problem.correlation is not None or problem.y.ndim > 1
    return answer.merit.verified | (answer.is_exact & is_shared)


def _concluded(request: Request, problem: Problem, answer: Answer) -> Solution:
    """The answer in the caller's units. A given noise_std is reported as it was given."""
    xp, given = problem.xp, request.noise_std
    status = xp.where(answer.settled, Status.CONVERGED.value, Status.ITERATION_LIMIT.value)
    solution = conclude(
        problem,
        answer.x,
        support=answer.support,
        detector=answer.detector,
        status=xp.where(answer.merit.poor, Status.POOR_FIT.value, status),
        verified=answer.merit.verified,
        iterations=0,
        noise_std=answer.noise**0.5 if given is None else 0.0,
        std=answer.variance**0.5,
        dtype=request.dtype,
    )
    solution = updated(solution, background=xp.zeros_like(request.y))
    if given is None:
        return solution
    stored = vars(solution)["noise_std"]
    return updated(solution, noise_std=xp.where(stored == 0, given, stored))


def recalled(problem: Problem, progress: Progress) -> Answer:
    """The best answer so far, in the working units of this problem."""
    found, stored, units = progress.solution, vars(progress.solution), problem.units
    return Answer(
        x=found.x / units,
        variance=(stored["std"] / units) ** 2,
        detector=found.detector,
        support=found.support,
        noise=(stored["noise_std"] / problem.y_scale) ** 2,
        settled=found.status != Status.ITERATION_LIMIT.value,
        merit=progress.merit,
    )


def spectrum_of(request: Request) -> Spectrum:
    """The factorisation that dense stages need, for requests that share their A and weights."""
    return (_spectrum_of if namespace(request.y) is np else _compiled_spectrum_of)(request)


def _spectrum_of(request: Request) -> Spectrum:
    spectrum = factorised(request, working_problem(request)).spectrum
    assert spectrum is not None
    return spectrum


_compiled_spectrum_of = jit(_spectrum_of)
