"""A strategy for variations of your own network or study.

Hypothesis lets no strategy dictate its order, so a point inside the ranges may come before the corners. Such a point
has one common factor for each range, and other factors for up to 20 single elements. Beside other strategies in one
test, the corners never run out, and make up most of the examples.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple, TypeAlias

from hypothesis import strategies as st

from ccopf_dsl.describe.costs import PVBattery
from ccopf_dsl.describe.elements import Branch, Bus, Generator
from ccopf_dsl.describe.network import Network, with_scaled_load
from ccopf_dsl.describe.values import is_number
from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.study import Study
from ccopf_dsl.testing.script import Subject, noted

Range: TypeAlias = tuple[float, float]

_STEPS = 100
# Hypothesis can hold only so many choices, so a large network has a common factor and this many exceptions.
_MOST_SINGLED_OUT = 20
# Hypothesis repeats no example. So a choice this lopsided takes the corners first, and then only what lies between.
_FIRST = 0.9


def perturbed(
    subject: Subject, *, load: Range | None = None, pv: Range | None = None, ratings: Range | None = None
) -> st.SearchStrategy[Subject]:
    """Variations of a network or study, with each element scaled by a factor in the given (low, high) range.

    `load` scales each bus's P and Q together. `pv` scales the available power, `p_max`, of each generator
    with a `PVBattery` cost. `ratings` scales each branch's normal and emergency ratings. After the subject
    itself come the ends of the ranges: all low, all high, and then their other corners. A counterexample
    shrinks toward the subject. Unlike a drawn study, a variation need not have a secure dispatch.
    """
    if not isinstance(subject, Network | Study):
        raise InputError(f"perturbed: {subject!r} is neither a Network nor a Study; give one of those")
    spans = {name: span for name, span in (("load", load), ("pv", pv), ("ratings", ratings)) if span is not None}
    if not spans:
        raise InputError("perturbed: nothing varies; give a range, such as load=(0.9, 1.1)")
    if isinstance(subject, Study):
        return _variations(subject.network, spans).map(lambda network: noted(subject.replace(network=network)))
    varied: st.SearchStrategy[Any] = _variations(subject, spans)
    return varied.map(noted)


def _variations(network: Network, spans: dict[str, Range]) -> st.SearchStrategy[Network]:
    axes = []
    findings: list[str] = []
    for name, span in spans.items():
        table, noun, applies, scaled = _QUANTITIES[name]
        elements = getattr(network, table)
        rows = [row for row, element in enumerate(elements) if applies(element)]
        findings += _need_range(name, span)
        if not rows:
            findings.append(f"perturbed: {network.name} has no {noun}; leave {name} out")
        if not findings:
            axes.append(_Axis(table, elements, rows, scaled, *span))
    refuse(findings)
    return _tables(axes).map(lambda changes: network.replace(**changes))


def _need_range(name: str, span: Any) -> Iterator[str]:
    pair = isinstance(span, tuple | list) and len(span) == 2 and all(map(is_number, span))
    if not (pair and 0 <= span[0] <= span[1] and (span[0] > 0 or name != "ratings")):
        least = "above 0" if name == "ratings" else "0 or more"
        yield f"perturbed: {name} is {span!r}; give a low and a high factor, {least}, such as (0.9, 1.1)"


class _Axis(NamedTuple):
    """One quantity that varies, in even steps on each side of the factor nearest to 1, to which they shrink."""

    table: str
    elements: tuple[Any, ...]
    rows: list[int]
    scaled: Callable[[Any, float], Any]
    low: float
    high: float

    @property
    def home(self) -> float:
        return min(max(1.0, self.low), self.high)

    @property
    def ends(self) -> tuple[int, int]:
        return -_STEPS * (self.low < self.home), _STEPS * (self.high > self.home)

    def factor(self, step: int) -> float:
        end = self.high if step > 0 else self.low
        between = round(self.home + abs(step) / _STEPS * (end - self.home), 12)
        return end if abs(step) == _STEPS else min(max(between, self.low), self.high)

    def at(self, steps: dict[int, int]) -> list[Any]:
        factors = {row: self.factor(step) for row, step in steps.items()}
        return [one if factors.get(k, 1) == 1 else self.scaled(one, factors[k]) for k, one in enumerate(self.elements)]


class _Chance(st.SearchStrategy[bool]):
    """True with this probability. `sampled_from` with repeats would count each repeat as an example of its own."""

    def __init__(self, probability: float) -> None:
        super().__init__()
        self._probability = probability

    def do_draw(self, data: Any) -> bool:
        return bool(data.draw_boolean(self._probability))


@st.composite
def _tables(draw: st.DrawFn, axes: list[_Axis]) -> dict[str, list[Any]]:
    """A corner makes the same choices as any other variation, only with no freedom, so it can shrink into one."""
    at_corner = draw(_Chance(_FIRST))
    high = draw(_Chance(0.5 * at_corner))
    # The corners that share this end of the first range, beginning with the one that has that end of every range.
    ends = [axis.ends[::-1] if high else axis.ends for axis in axes]
    corners = list(dict.fromkeys(product(ends[0][:1], *ends[1:])))
    mixed = draw(_Chance(0.01 * (at_corner and len(corners) > 1)))
    corner = corners[draw(st.integers(1, len(corners) - 1) if mixed else st.integers(0, 0))]
    tables = {}
    for axis, end in zip(axes, corner, strict=True):
        anywhere = st.integers(*axis.ends)
        steps = dict.fromkeys(axis.rows, draw(st.integers(end, end) if at_corner else anywhere))
        for _ in range(_MOST_SINGLED_OUT):
            if not draw(_Chance(0 if at_corner else 0.8)):
                break
            steps.update([draw(st.tuples(st.sampled_from(axis.rows), st.sampled_from(axis.ends) | anywhere))])
        tables[axis.table] = axis.at(steps)
    return tables


def _is_pv(unit: Generator) -> bool:
    return isinstance(unit.cost, PVBattery) and is_number(unit.p_max)


def _is_rated(branch: Branch) -> bool:
    return is_number(min(branch.rating, branch.rating_b, branch.rating_c, branch.emergency_rating or branch.rating))


def _loaded(bus: Bus, factor: float) -> Bus:
    return with_scaled_load(bus, factor)


def _shaded(unit: Generator, factor: float) -> Generator:
    p_max = unit.p_max * factor
    return unit.replace(p_max=p_max, p_min=min(unit.p_min, p_max), p=min(unit.p, p_max))


def _rated(branch: Branch, factor: float) -> Branch:
    given = {name: getattr(branch, name) for name in ("rating", "rating_b", "rating_c", "emergency_rating")}
    scaled = {name: mva * factor for name, mva in given.items() if mva is not None}
    timed = [(minutes, mva and mva * factor) for minutes, mva in branch.temporary_ratings]
    return branch.replace(**scaled, temporary_ratings=timed)


_QUANTITIES: dict[str, tuple[str, str, Callable[[Any], bool], Callable[[Any, float], Any]]] = {
    "load": ("buses", "bus with load", lambda bus: bool(bus.p_load or bus.q_load), _loaded),
    "pv": ("generators", "generator with a PVBattery cost and a p_max", _is_pv, _shaded),
    "ratings": ("branches", "branch with a rating", _is_rated, _rated),
}
