"""A strategy for variations of your own network or study."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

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


def perturbed(
    subject: Subject, *, load: Range | None = None, pv: Range | None = None, ratings: Range | None = None
) -> st.SearchStrategy[Subject]:
    """Variations of a network or study, with each element scaled by a factor in the given (low, high) range.

    `load` scales each bus's P and Q together. `pv` scales the available power, `p_max`, of each generator
    with a `PVBattery` cost. `ratings` scales each branch's normal and emergency ratings. A counterexample
    shrinks toward the subject itself. Unlike a drawn study, a variation need not have a secure dispatch.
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
    tables = {}
    findings: list[str] = []
    for name, span in spans.items():
        table, noun, applies, scaled = _QUANTITIES[name]
        elements = getattr(network, table)
        rows = [row for row, element in enumerate(elements) if applies(element)]
        findings += _need_range(name, span)
        if not rows:
            findings.append(f"perturbed: {network.name} has no {noun}; leave {name} out")
        if not findings:
            tables[table] = _scaled_rows(elements, rows, _factors(*span), scaled)
    refuse(findings)
    return st.fixed_dictionaries(tables).map(lambda changes: network.replace(**changes))


def _need_range(name: str, span: Any) -> Iterator[str]:
    pair = isinstance(span, tuple | list) and len(span) == 2 and all(map(is_number, span))
    if not (pair and 0 <= span[0] <= span[1] and (span[0] > 0 or name != "ratings")):
        least = "above 0" if name == "ratings" else "0 or more"
        yield f"perturbed: {name} is {span!r}; give a low and a high factor, {least}, such as (0.9, 1.1)"


def _factors(low: float, high: float) -> st.SearchStrategy[float]:
    """Even steps on each side of the factor nearest to 1, to which they shrink."""
    home = min(max(1.0, low), high)

    def factor(step: int) -> float:
        return min(max(round(home + step / _STEPS * (high - home if step > 0 else home - low), 12), low), high)

    return st.integers(-_STEPS * (low < home), _STEPS * (high > home)).map(factor)


@st.composite
def _scaled_rows(
    draw: st.DrawFn, elements: tuple[Any, ...], rows: list[int], factors: st.SearchStrategy[float], scaled: Any
) -> list[Any]:
    chosen = dict.fromkeys(rows, draw(factors))
    chosen.update(draw(st.lists(st.tuples(st.sampled_from(rows), factors), max_size=_MOST_SINGLED_OUT)))
    return [one if chosen.get(row, 1) == 1 else scaled(one, chosen[row]) for row, one in enumerate(elements)]


def _is_pv(unit: Generator) -> bool:
    return isinstance(unit.cost, PVBattery) and is_number(unit.p_max)


def _is_rated(branch: Branch) -> bool:
    return is_number(min(branch.rating, branch.rating_b, branch.rating_c))


def _loaded(bus: Bus, factor: float) -> Bus:
    return with_scaled_load(bus, factor)


def _shaded(unit: Generator, factor: float) -> Generator:
    p_max = unit.p_max * factor
    return unit.replace(p_max=p_max, p_min=min(unit.p_min, p_max), p=min(unit.p, p_max))


def _rated(branch: Branch, factor: float) -> Branch:
    return branch.replace(**{name: getattr(branch, name) * factor for name in ("rating", "rating_b", "rating_c")})


_QUANTITIES: dict[str, tuple[str, str, Callable[[Any], bool], Callable[[Any, float], Any]]] = {
    "load": ("buses", "bus with load", lambda bus: bool(bus.p_load or bus.q_load), _loaded),
    "pv": ("generators", "generator with a PVBattery cost and a p_max", _is_pv, _shaded),
    "ratings": ("branches", "branch with a rating", _is_rated, _rated),
}
