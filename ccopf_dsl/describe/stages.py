"""The stages after an outage, and the tree of states that a study's outages, stages and second outages make."""

from collections import Counter
from collections.abc import Iterator
from itertools import compress
from typing import Any, Protocol

import numpy as np
from attrs import evolve, field, frozen

from ccopf_dsl.describe.choices import StageRule
from ccopf_dsl.describe.controls import BUILT_IN, Control
from ccopf_dsl.describe.demand import whole_busbars
from ccopf_dsl.describe.network import Network, consumption
from ccopf_dsl.describe.nodes import BASE, Action, Emergency, Events, Node, events_among, events_of, joined, lasting
from ccopf_dsl.describe.objectives import Shedding
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.ratings import need_rating
from ccopf_dsl.describe.schemes import Scheme
from ccopf_dsl.describe.ties import Coupling
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.describe.values import Id, Value, as_tuple, need_numbers
from ccopf_dsl.errors import refuse


@frozen(repr=False)
class Stage(Value):
    """A time after each outage, such as `Stage("1 min", Automatic(), rating=1.3, voltage=0.05)`.

    Its state is named like "branch:5@1 min". `coupling` ties it to the stage before it, and the first stage to the
    state before the outage; an outage's own `coupling` replaces that of the first stage. `rating` and `voltage` are
    as a study's `emergency_rating` and `emergency_voltage`. Its `schemes` fire by what holds in the state before.

    `corrective` gives it some of the study's controls, "shedding" or "stores". What any stage lists moves in those
    stages only. What none lists moves in every stage as it would after an outage.
    """

    name: str
    coupling: Coupling
    rating: Any = 1.0
    voltage: float = 0.0
    schemes: tuple[Scheme, ...] = field(default=(), converter=as_tuple)
    corrective: tuple[str | Control, ...] = field(default=(), converter=as_tuple, kw_only=True)

    def __attrs_post_init__(self) -> None:
        refuse(self._malformed())

    def _malformed(self) -> Iterator[str]:
        owner = f"stage {self.name!r}"
        if not (isinstance(self.name, str) and self.name.strip()) or {*"@/"} & {*self.name}:
            yield f"Stage: name is {self.name!r}; give text without @ or /, such as '1 min'"
        if not isinstance(self.coupling, Coupling):
            yield f"{owner}: coupling is {self.coupling!r}; give a rule, such as Automatic()"
        yield from need_rating(owner, "rating", self.rating)
        yield from need_numbers(owner, 0, voltage=self.voltage)
        for one in (one for one in self.schemes if not isinstance(one, Scheme)):
            yield f"{owner}: schemes holds {one!r}; give a value such as Scheme(name, when=loading(5) > 100, do=...)"


class Staged(Protocol):
    """The fields of a study that its stages work with."""

    @property
    def network(self) -> Network: ...
    @property
    def contingencies(self) -> tuple[Outage, ...]: ...
    @property
    def stages(self) -> tuple[Stage, ...]: ...
    @property
    def then(self) -> tuple[Outage, ...]: ...
    @property
    def then_stages(self) -> tuple[Stage, ...]: ...
    @property
    def islands(self) -> str: ...
    @property
    def schemes(self) -> dict[str, Scheme]: ...
    @property
    def controls(self) -> tuple[str | Control, ...]: ...
    @property
    def corrective(self) -> tuple[str | Control, ...]: ...
    @property
    def shedding(self) -> Shedding | None: ...


def nodes_of(study: Staged) -> Iterator[Outage]:
    """Each first outage's stages, and then those of each second outage that follows it."""
    seconds = [(events_of(one), one, _steps(study, study.then_stages or study.stages[:1], one)) for one in study.then]
    for first in study.contingencies:
        before, steps = lasting(events := events_of(first)), _steps(study, study.stages, first)
        states = list(_through(events, first.label, BASE, first.weight, steps)) if study.stages else [first]
        yield from states
        last, share = states[-1].label, first.weight or 1 / len(study.contingencies)
        gone, viable = _cut_off(study, first) if seconds else (before, ())
        # A piece that was cut off stays so, even if a second outage leaves the rest of the grid the weaker side.
        gone, before = joined(before, gone), joined(before, {"bus": viable})
        for own, second, steps in seconds:
            if joined(gone, own, study.network) != gone and (own != events or second.circuits):
                both = joined(before, own, study.network)
                weight = share * (second.weight or 1 / len(study.then))
                yield from _through(both, f"{last}/{second.label}", last, weight, steps)


def _cut_off(study: Staged, outage: Outage) -> tuple[Events, tuple[Id, ...]]:
    """What is sure to go dead with this outage; and among that, the buses of pieces that could have lived on."""
    (buses, branches, generators, lines), topology = study.network.tables, Topology.of(study.network)
    if study.islands == "keep" or len(lines) or outage.closes:
        return {}, ()
    named, at = np.zeros(len(buses), bool), generators.linked("bus", buses)
    named[whole_busbars(buses, outage.buses)] = True
    closed, running = (
        topology.closed & ~named[topology.f] & ~named[topology.t],
        generators.flags("in_service") & ~named[at],
    )
    closed[branches.rows(outage.branches)] = running[generators.rows(outage.generators)] = False
    whole, piece = topology.islands(topology.closed), topology.islands(closed)

    def total(rows: Any, values: Any) -> Any:
        return np.bincount(piece[rows], values, len(buses))[piece]

    holding = running & generators.flags("holds_voltage") & (generators["q_min"] < generators["q_max"])
    capacity = total(at, np.where(running, generators["p_max"].clip(0), 0))
    viable = (capacity > 0) & (total(at, holding) > 0) & (total(..., consumption(study.network)) > 0)
    most = np.zeros(len(buses))
    np.maximum.at(most, whole, np.where(viable, capacity, 0))
    several = (np.bincount(whole, buses.flags("reference")) > 1)[whole] & (total(..., buses.flags("reference")) > 0)
    dead = named | ((np.where(viable, capacity, 0) < most[whole] - 1e-6) & ~several)
    masks = {
        "bus": (buses, dead),
        "generator": (generators, dead[at]),
        "branch": (branches, dead[topology.f] | dead[topology.t]),
    }
    gone = {name: tuple(compress(table.ids, mask)) for name, (table, mask) in masks.items()}
    return gone, tuple(compress(buses.ids, dead & viable & (study.islands == "drop")))


def _through(events: Events, name: str, parent: str, weight: float | None, steps: list[Events]) -> Iterator[Node]:
    for k, step in enumerate(steps):
        label = f"{name}@{step['stage']}" if "stage" in step else name
        yield Node(**(lasting(events) if k else events), **step, name=label, parent=parent, weight=weight)
        parent = label


def _steps(study: Staged, stages: tuple[Stage, ...], outage: Outage) -> list[dict[str, Any]]:
    """What each of an outage's nodes has of its own."""
    steps: list[dict[str, Any]] = [
        {
            "stage": stage.name,
            "coupling": _rule(study, stage, (not k and outage.coupling) or stage.coupling),
            "emergency": Emergency(stage.rating, stage.voltage),
            "schemes": tuple(one for one in stage.schemes if one.follows(outage)),
        }
        for k, stage in enumerate(stages)
    ]
    return steps or [{"coupling": outage.coupling}]


def _rule(study: Staged, stage: Stage, rule: Coupling) -> Coupling:
    if not (given := given_to_stages(study)):
        return rule
    elsewhere = [
        BUILT_IN.get(one, one) if isinstance(one, str) else one for one in given if one not in stage.corrective
    ]
    withheld = frozenset("shed" if one == "shedding" else getattr(one, "name", "") for one in elsewhere)
    return StageRule([rule], withheld, "stores" in stage.corrective if "stores" in given else rule.moves_stores)


def given_to_stages(study: Staged) -> list[str | Control]:
    return [one for stage in study.stages + study.then_stages for one in stage.corrective]


def after_actions(study: Staged, node: Outage, parent: Outage | None, actions: tuple[Action, ...]) -> Outage:
    """A node of the study, with the events of these actions and of those that led to its `parent`."""
    earlier = parent.earlier + parent.actions if isinstance(parent, Node) else ()
    if not (own := events_among(actions)) and not earlier:
        return node
    events = events_of(node)
    for step in earlier + own:
        switched = {"branch" if step.action == "open" else "close": (step.id,)}
        done = events_of(study.schemes[str(step.id)].do) if step.action == "fire" else switched
        events = joined(events, done if step in own else lasting(events_of(None) | done), study.network)
    node = node if isinstance(node, Node) else Node(name=node.label, coupling=node.coupling, weight=node.weight)
    return evolve(node, **events, actions=own, earlier=earlier)


def findings(study: Staged) -> Iterator[str]:
    if study.then_stages and not study.then:
        yield "Study: then_stages are those of a second outage, and there is none; give then=, or use stages="
    for argument, stages in (("stages", study.stages), ("then_stages", study.then_stages)):
        for name, count in Counter(stage.name for stage in stages).items():
            if count > 1:
                yield f"Study: {argument} has {count} stages named {name!r}; give each its own name"
    for scheme in (one for stage in study.stages + study.then_stages for one in stage.schemes):
        yield from scheme.findings(study.network, study.contingencies + study.then)
        if scheme != study.schemes[scheme.name]:
            yield f"Study: two schemes are named {scheme.name!r}; give each its own name"
    for one in given_to_stages(study):
        if one in study.corrective:
            yield f"Study: corrective gives {one!r} to every stage, and a stage lists it too; list it in one place"
        elif one == "shedding" and (study.shedding is None or study.shedding.when == "before"):
            yield "Study: a stage may shed load, but the study allows none after an outage; give Shedding(price=...)"
        elif one not in ("shedding", "stores", *study.controls):
            yield f"Study: a stage lists {one!r} as corrective; give 'shedding', 'stores' or a control of the study"
