"""What every part of the search is given: the problem, the solver, the workers and the options."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
from attrs import Factory, define, evolve, field, frozen

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.expand.quantities import Point, Range
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.form import ExtensiveForm
from ccopf_dsl.formulate.options import Softness, StateOptions
from ccopf_dsl.formulate.problem import extensive_form, schedule_form
from ccopf_dsl.formulate.requirements.cuts import Cuts
from ccopf_dsl.solve.backend import Budget, OutOfTimeError
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.decisions import Decision, Decisions
from ccopf_dsl.solve.optimiser import Attempt, Optimiser
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.ramps import with_ramps_as_needed
from ccopf_dsl.solve.responses import determined_by_flow, restored
from ccopf_dsl.solve.tree import Forest, Tree
from ccopf_dsl.solve.tuning import BATCH, Options
from ccopf_dsl.solve.workers import Workers

T = TypeVar("T")
Task: TypeAlias = Callable[[Tree, OutageFlows, Sequence[tuple[State, Any]]], Sequence[T]]
"""Gives one answer for each of some states that have the same parent. Each state comes with an item of its own."""


@frozen(eq=False)
class Problem:
    """The part of the forest to optimise, and what has been decided about it. States are given by their position."""

    bases: Sequence[int]
    states: Sequence[int] = ()
    """The other states that the dispatch has to secure."""
    cost_weight: float = 1.0
    """The weight of the objective. With 0, the search minimises the infeasibility alone."""
    slack_allowance: float = 0.0
    """In p.u. The base states' limits are eased by this much if they can be met only within the tolerance."""
    fixed: Mapping[int, Mapping[str, Floats]] = field(factory=dict)
    """The discrete choices that have been made, by base state and name. NaN leaves one open."""
    on_steps: bool = False
    """Whether corrective controls are on their steps, rather than continuous."""
    given_up: Mapping[int, Point] = field(factory=dict)
    """The base states that stay at these points: a subtree's root, or a period that has no point within limits."""
    at_risk: tuple[int, ...] = ()
    """The numbers of the samples that may fail."""
    costed: Mapping[int, float] = field(factory=dict)
    """For an expected cost: the explicit states whose costs replace the base state's, each with its weight."""


@define
class Knowledge:
    """What the search has learnt, on any of its problems."""

    securable: set[int] = field(factory=set)
    """The states that some dispatch has secured."""
    unsecurable: set[int] = field(factory=set)
    """The states that no dispatch was found to secure, even with the other outages left out."""
    steady: dict[int, Point | None] = field(factory=dict)
    """For a state that has collapsed: a base point at which it has a steady state, or None if none was found."""
    ramps: Mask | None = None
    """The ramp limits that the solver gets, by pair of periods and by unit."""
    overruns: dict[str, Floats] = field(factory=dict)
    """By how much a schedule has to pass its ramps and totals."""


@frozen
class Run:
    workers: Workers
    optimiser: Optimiser
    problem: Problem
    options: Options = field(factory=Options)
    known: Knowledge = field(factory=Knowledge)
    forest: Forest = field(default=Factory(lambda run: run.workers.forest, takes_self=True))
    """The workers' forest, perhaps in its canonical order or with decisions applied."""

    def on(self, **changes: Any) -> "Run":
        """The same run, with these fields of its problem changed."""
        return evolve(self, problem=evolve(self.problem, **changes))

    def deciding(self, changes: Mapping[int, Decision]) -> "Run":
        known = self.forest.decisions
        return (
            evolve(self, forest=self.forest.under(evolve(known, by_state={**known.by_state, **changes})))
            if changes
            else self
        )

    @property
    def budget(self) -> Budget:
        return self.optimiser.budget

    @property
    def tolerance(self) -> float:
        return self.optimiser.tolerance

    @property
    def linked(self) -> bool:
        return len(self.problem.bases) == len(self.forest.bases) and self.forest.links is not None

    @property
    def stopped(self) -> str:
        """What ended the budget, as a result's `stopped` has it."""
        return "interrupted" if self.budget.interrupted else "time limit"

    @property
    def why_stopped(self) -> str:
        return "the run was interrupted" if self.budget.interrupted else "the time limit was reached"

    def restored(self, position: int, parent: Point, point: Point) -> Point:
        """The state's point, computed again from its parent's if it was not kept."""
        return restored(self.forest.flows(position, parent), [self.forest[position]], [point], self.tolerance)[0]

    def bases(self, starts: Mapping[int, Point] | None = None, **options: Any) -> list[StateOptions]:
        """The base states as they enter a form."""
        problem, starts = self.problem, starts or {}
        options = {"slack_allowance": problem.slack_allowance, **options}
        return [
            StateOptions(self.forest[k], starts.get(k), pinned=problem.fixed.get(k, {}), **options)
            for k in self.in_time(problem.bases)
        ]

    def form(
        self, states: Sequence[StateOptions], cuts: Mapping[int, Cuts] | None = None, price: float = 1.0
    ) -> ExtensiveForm:
        """Parents come before their children, and `cuts` are by parent. Raises OutOfTimeError if time runs out."""
        forest, problem, trees, parts = self.forest, self.problem, defaultdict(list), list[ExtensiveForm]()
        for one in states:
            trees[forest.base_of(one.state.position)].append(one)
        links = forest.links if self.linked else None
        lengths = (links.hours / links.hours.mean()).tolist() if links else [1.0]
        for base, own in self.in_time(trees.items()):
            own[0] = evolve(own[0], start=problem.given_up[base]) if (held := base in problem.given_up) else own[0]
            weight = 1.0 if held else lengths[len(parts)]
            weights: dict[str, Any] = {
                "cost_weight": weight * problem.cost_weight,
                "price": price,
                "costed": problem.costed,
            }
            form = extensive_form(own[0].state.grid, self.in_time(own), cuts=cuts, held=held, **weights)
            parts.append(evolve(form, weight=weight))
        return schedule_form(parts, links, cuts or {}, self.known.overruns) if links else parts[0]

    def solve(self, form: ExtensiveForm, near: Attempt | None = None) -> Attempt:
        """`near` is an attempt at a similar form, whose multipliers the solver may start from."""
        links = self.forest.links
        soft = form.base.options.softness != Softness() or self.known.overruns
        if links is None or not self.linked or len(links.ramped) <= self.options.few_ramps or soft:
            return self.optimiser.run(form, near)
        attempt, self.known.ramps = with_ramps_as_needed(
            self.optimiser, form, links, near, self.known.ramps, self.options.few_ramps
        )
        return attempt

    def each(
        self,
        task: Task[T],
        at: Candidate,
        items: Mapping[int, Any],
        doing: str,
        *,
        size: int = 0,
        in_time: bool = False,
        here: bool = False,
    ) -> dict[int, T]:
        """The task's answer for each state in `items`, around its parent's point in the candidate.

        The workers take `size` states at a time, unless the task has to run `here`. With `in_time` the work ends when
        the time does, and the remaining states get no answer.
        """
        forest, families, pieces = self.forest, defaultdict(list), []
        size, outputs = size or int(np.clip(BATCH // forest.buses, 8, 128)), forest.sustainable(at.bases, at.levels)
        for k, item in items.items():
            families[forest.parent(k)].append((k, item))
        for parent, work in families.items():
            shared = parent, at.point(parent), outputs.get(forest.base_of(parent))
            # An even number of equal pieces keeps two workers busy to the end.
            count = min(-(-len(work) // (2 * size)) * 2, len(work)) if len(work) > size else 1
            pieces += [(*shared, work[k * len(work) // count : (k + 1) * len(work) // count]) for k in range(count)]
        answers: dict[int, T] = {}
        # Threads can share power flows, which run in the kernels. Looking for recourse runs in Python, and so does
        # expanding the islands that second outages leave. Those need processes.
        compiled = not forest.studies[0].then and all(determined_by_flow(forest[piece[-1][0][0]]) for piece in pieces)
        done = self.map(partial(_piece, task), pieces, in_time=in_time, here=here, compiled=compiled)
        for piece, found in zip(pieces, done, strict=False):
            answers.update(zip((k for k, _ in piece[-1]), found, strict=True))
            if len(pieces) > 4:
                self.budget.report(f"{doing}: {len(answers)} of {len(items)} outages")
        return answers

    def each_sample(
        self, task: Callable[["Run", Candidate, Any], T], at: Candidate, shared: Any, doing: str
    ) -> Iterator[T]:
        """The task's answer for each sample. The task gets a run whose problem is that sample's own state.

        The work stops at the time limit. Each piece takes every n-th sample, so an early stop favours no part of them.
        """
        forest, remote, done, known = self.forest, self.optimiser.for_workers(), 0, defaultdict(dict)  # type: ignore[var-annotated]
        for k, response in at.responses.items():
            known[forest.sample_of(k)][k] = response
        # Each state and each sample also has a cost that does not depend on the size of the network.
        first = range(forest.samples.start, forest.samples.start + forest.samples.step)
        size = sum(1 if determined_by_flow(forest[k]) else 100 for k in first) + 20
        count = -(-len(forest.samples) * size * (forest.buses + 100) // (5 * BATCH))
        each = [(top, Candidate(at.bases, known[number])) for number, top in enumerate(forest.samples)]
        pieces = [each[start::count] for start in range(min(count, len(each)))]
        work = partial(_each_sample, task, shared, remote or self.optimiser.built_in(), self.problem, self.options)
        for found in self.map(work, pieces, in_time=True):
            yield from found
            done += len(found)
            self.budget.report(f"{doing}: {done} of {len(each)}")
        # Even with no time left the first piece is done, and in a small study that piece has every sample.
        yield from () if done else work(forest, pieces[0])

    def alone(self, trial: Callable[["Run", Candidate], None], at: Candidate, groups: Sequence[list[int]]) -> None:
        """Runs a trial with no objective on each group of states, and adds what the trials learn to `known`."""
        remote, pieces = self.optimiser.for_workers(), []
        for group in groups:
            base, states = self.forest.base_of(group[0]), sorted({*group, *self.forest.ancestors(group)})
            problem = evolve(self.problem, bases=[base], states=states, cost_weight=0.0)
            steady = {k: self.known.steady[k] for k in group if k in self.known.steady}
            pieces.append((problem, Candidate({base: at.bases[base]}, at.only(states).responses), steady))
        task = partial(_alone, trial, evolve(remote or self.optimiser, notices=[]), self.options)
        for count, learnt in enumerate(self.map(task, pieces, in_time=True, here=remote is None)):
            self.known.securable |= learnt.securable
            self.known.unsecurable |= learnt.unsecurable
            self.known.steady |= learnt.steady
            self.budget.report(f"trying outages alone: {count + 1} of {len(pieces)}")

    def map(self, task: Callable[[Forest, Any], T], pieces: Sequence[Any], **how: bool) -> Iterator[T]:
        """The task's answer for each piece. The workers have their own forests, which are made to match this one."""
        if self.forest is not self.workers.forest:
            task = partial(_matching, task, self.forest.order is not self.workers.forest.order, self.forest.decisions)
        return self.workers.map(task, pieces, **how)

    def in_time(self, items: Iterable[T]) -> Iterator[T]:
        """Yields the items, and raises OutOfTimeError when time runs out. The first item is always yielded."""
        for count, item in enumerate(items):
            if count and self.budget.spent():
                raise OutOfTimeError
            yield item


def _matching(task: Callable[[Forest, Any], T], canonical: bool, decisions: Decisions, forest: Forest, piece: Any) -> T:
    return task((forest.canonical if canonical else forest).under(decisions), piece)


def _piece(task: Task[T], forest: Forest, piece: tuple[int, Point, Range | None, list[tuple[int, Any]]]) -> Sequence[T]:
    parent, point, outputs, work = piece
    tree, states = forest.tree(parent), [forest[k] for k, _ in work]
    if outputs is not None:
        states = [evolve(state, limits=state.limits | {"p": outputs}) for state in states]
    return task(
        tree, tree.around(point, forest[parent]), [(s, item) for s, (_, item) in zip(states, work, strict=True)]
    )


def _each_sample(
    task: Callable[[Run, Candidate, Any], T],
    shared: Any,
    optimiser: Optimiser,
    problem: Problem,
    options: Options,
    forest: Forest,
    piece: list[tuple[int, Candidate]],
) -> list[T]:
    """A sample that has been begun is finished, since its states would otherwise be taken to fail."""
    own, found = evolve(optimiser, budget=Budget(), notices=[]), []
    for k, at in piece:
        found.append(
            task(Run(Workers(forest.without_samples(), 1), own, evolve(problem, states=[k]), options), at, shared)
        )
        if optimiser.budget.spent() and own.budget.elapsed() > 1:
            break
    return found


def _alone(
    trial: Callable[[Run, Candidate], None],
    optimiser: Optimiser,
    options: Options,
    forest: Forest,
    piece: tuple[Problem, Candidate, dict[int, Point | None]],
) -> Knowledge:
    run = Run(Workers(forest, 1), optimiser, piece[0], options, Knowledge(steady=piece[2]))
    trial(run, piece[1])
    return run.known
