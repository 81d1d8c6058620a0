"""Remedial action schemes: events that follow by themselves when a measured quantity passes a threshold."""

from collections.abc import Iterator
from typing import Any

from attrs import field, frozen

from ccopf_dsl.describe.conditions import Comparable, Condition
from ccopf_dsl.describe.limits import Expression, Limit, flow
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.values import Id, Value, as_tuple, need_ids, plain_id
from ccopf_dsl.errors import refuse


@frozen(order=False, repr=False)
class Loading(Comparable):
    branch: Id
    __le__, __ge__ = Comparable.__lt__, Comparable.__gt__

    def __repr__(self) -> str:
        return f"loading({self.branch!r})"

    @property
    def expression(self) -> Expression:
        return flow(self.branch)


def loading(branch: Id) -> Loading:
    """The loading of a branch in % of its normal rating, whatever the stage's is. It serves a scheme's `when`."""
    refuse(need_ids("loading()", "the branch", [plain_id(branch)]))
    return Loading(plain_id(branch))


def _condition(given: Any) -> Any:
    """`flow(5) >= 80` is a limit with one bound, and means the same as `flow(5) > 80` within the tolerance."""
    if isinstance(given, Limit) and (above := given.at_most == float("inf")) != (given.at_least == -float("inf")):
        return Condition(given.expression, above, given.at_least if above else given.at_most)
    return given


def _some(given: Any) -> tuple[Any, ...] | None:
    return None if given is None else as_tuple(given)


@frozen(repr=False)
class Scheme(Value):
    """A remedial action scheme: `Scheme("runback", when=loading(145) > 100, do=Outage(generator=3))`.

    It fires in its stage if `when` holds in the state before, by more than the check's tolerance. What it does lasts,
    and it fires only once. `when` compares `loading(branch)`, `voltage(bus)`, `flow(...)` or `abs(flow(...))` with a
    number. `after` lists the outages that arm it, or their names; by default all do.
    """

    name: str
    when: Condition = field(converter=_condition)
    do: Outage
    after: tuple[Outage | str, ...] | None = field(default=None, converter=_some)

    def __attrs_post_init__(self) -> None:
        refuse(self._malformed())

    def _malformed(self) -> Iterator[str]:
        owner = f"scheme {self.name!r}"
        if not (isinstance(self.name, str) and self.name.strip()):
            yield f"Scheme: name is {self.name!r}; give text"
        if not isinstance(self.when, Condition):
            yield f"{owner}: when is {self.when!r}; give one comparison, such as loading(5) > 100 or voltage(4) < 0.95"
        if not isinstance(self.do, Outage) or self.do.coupling is not None:
            yield f"{owner}: do is {self.do!r}; give events with no rule, such as Outage(generator=2)"
        for one in (one for one in self.after or () if not isinstance(one, Outage | str)):
            yield f"{owner}: after holds {one!r}; give an outage or its name, such as 'branch:5'"

    def follows(self, outage: Outage) -> bool:
        return self.after is None or any(_is(one, outage) for one in self.after)

    def findings(self, network: Network, outages: tuple[Outage, ...]) -> Iterator[str]:
        owner, subject = f"scheme {self.name!r}", self.when.subject
        yield from (f"{owner}: {finding}" for finding in self.do.findings(network))
        yield from (unknown := list(self.when.expression.findings(owner, network)))
        if isinstance(subject, Loading) and not unknown and network.branch(subject.branch).rating == float("inf"):
            yield f"{owner}: branch {subject.branch} has no rating; give it one, or use abs(flow(...)) in MW"
        for one in (one for one in self.after or () if not any(_is(one, outage) for outage in outages)):
            yield f"{owner}: after names {one!r}, which is none of the study's outages; list it there too"


def _is(named: Outage | str, outage: Outage) -> bool:
    return named == outage.label if isinstance(named, str) else named.events == outage.events
