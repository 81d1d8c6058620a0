"""The stages after an outage, and the tree of states that a study's outages, stages and second outages make."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, Protocol

from attrs import frozen

from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.nodes import BASE, Emergency, Node
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.ratings import need_rating
from ccopf_dsl.describe.ties import Coupling
from ccopf_dsl.describe.values import Value, need_numbers
from ccopf_dsl.errors import refuse


@frozen(repr=False)
class Stage(Value):
    """A time after each outage, such as `Stage("1 min", Automatic(), rating=1.3, voltage=0.05)`.

    Its state is named like "branch:5@1 min". `coupling` ties it to the stage before it, and the first stage to the
    state before the outage; an outage's own `coupling` replaces that of the first stage. `rating` and `voltage` are
    as a study's `emergency_rating` and `emergency_voltage`.
    """

    name: str
    coupling: Coupling
    rating: Any = 1.0
    voltage: float = 0.0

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


class Staged(Protocol):
    """What the tree needs to know of a study."""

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


def outages_below(study: Staged, parent: Outage | None = None) -> Iterator[Outage]:
    """The states of every outage that follows `parent`, by default the base state. Each comes after its own parent."""
    for outage in study.contingencies:
        first = list(_through(study, study.stages, parent, outage, len(study.contingencies)))
        yield from first
        for second in study.then:
            yield from _through(
                study, study.then_stages or study.stages[:1], first[-1], second, len(study.then), outage
            )


def _through(
    study: Staged, stages: tuple[Stage, ...], parent: Outage | None, outage: Outage, among: int, first: Any = None
) -> Iterator[Outage]:
    """The states of one of `among` outages, stage by stage. A second outage also gets the `first`."""
    if parent is None and not stages:
        yield outage
        return
    events = Node.events_after(parent, outage, study.network)
    if first is not None and events == Node.events_after(parent, None):
        return
    name, weight, before = outage.label, outage.weight, BASE
    if parent is not None:
        name, before = f"{parent.label}/{name}", parent.label
        weight = (parent.weight or 1 / len(study.contingencies)) * (weight or 1 / among)
    if not stages:
        yield Node(**events, name=name, parent=before, weight=weight, coupling=outage.coupling)
    for k, stage in enumerate(stages):
        rule, limits = (not k and outage.coupling) or stage.coupling, Emergency(stage.rating, stage.voltage)
        own: dict[str, Any] = {"coupling": rule, "emergency": limits, "stage": stage.name}
        yield (node := Node(**events, **own, name=f"{name}@{stage.name}", parent=before, weight=weight))
        before = node.name


def repeated_names(study: Staged) -> Iterator[str]:
    for argument, stages in (("stages", study.stages), ("then_stages", study.then_stages)):
        for name, count in Counter(stage.name for stage in stages).items():
            if count > 1:
                yield f"Study: {argument} has {count} stages named {name!r}; give each its own name"
