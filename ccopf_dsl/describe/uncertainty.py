"""Samples of sun, wind and load. Each is a child of the base state, and has all the study's outages below it."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.coupling import Automatic
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.nodes import Node
from ccopf_dsl.describe.profile import Profile, forecast_of
from ccopf_dsl.describe.ties import Aftermath, Coupling, Hold, Share, Tie, ties_of
from ccopf_dsl.describe.values import Id, Value, is_number, listed
from ccopf_dsl.errors import refuse

CONFIDENCE = 0.95


@frozen(eq=False)
class WithPlants(Coupling):
    """A rule between the base state and a sample, which names these `plants`.

    Where the rule keeps the dispatch, a plant is held at its share of what is available. Otherwise it is free.
    """

    rule: Coupling
    plants: tuple[Id, ...]

    def ties(self, after: Aftermath) -> Sequence[Tie]:
        plants = (after.per_generator(dict.fromkeys(self.plants, 1)) > 0) & ~after.balancing
        kept, ties = plants & False, ties_of(self.rule, after)
        for k, tie in enumerate(ties):
            if isinstance(tie, Share) or (isinstance(tie, Hold) and tie.quantity == "p"):
                kept |= plants & tie.where & (isinstance(tie, Share) or tie.within == 0)
                ties[k] = evolve(tie, where=tie.where & ~plants)
        return [*ties, Hold("p", kept & (not self.rule.moves_stores))]


@frozen(kw_only=True, repr=False)
class Sample(Node):
    """A sample's own state, in which nothing is out and the limits are the normal ones."""

    plants: tuple[Id, ...]

    def areas(self, network: Network) -> frozenset[int]:
        return frozenset(bus.area for bus in network.buses)

    def balancing(self, network: Network, before: Mask) -> Mask:
        """The units that balance: those that did `before`, less each plant that has another such unit at its bus."""
        (buses, _, generators, _), after = network.tables, before.copy()
        bus, rows = generators.linked("bus", buses), generators.rows(self.plants)
        after[rows] = False
        after[rows] = before[rows] & ~np.isin(bus[rows], bus[after[: len(bus)]])
        return after


def _pairs(given: Any) -> Any:
    return tuple(given.items()) if isinstance(given, Mapping) else given


@frozen(repr=False)
class UncertaintyDescription(Value):
    samples: Profile
    coupling: Coupling = field(factory=Automatic)
    risk: float = 0.0
    errors: bool = field(default=False, kw_only=True)
    capacity: tuple[tuple[Id, float], ...] = field(default=(), converter=_pairs, kw_only=True)

    def __attrs_post_init__(self) -> None:
        refuse(self._malformed())

    def __len__(self) -> int:
        return len(self.samples)

    def __repr__(self) -> str:
        columns = listed([column.name for column in self.samples.columns], 3)
        return f"<Uncertainty: {len(self):,} samples of {columns}, {self.coupling!r}, risk={self.risk:g}>"

    @property
    def labels(self) -> tuple[str, ...]:
        """Each sample's, which is the name of its own state."""
        return self.samples.labels

    @cached_property
    def weights(self) -> Floats:
        """Each sample's. They add up to 1."""
        given = np.array(self._given_weights or np.ones(len(self)))
        return given / given.sum()

    @property
    def _given_weights(self) -> tuple[float, ...]:
        return next((column.values for column in self.samples.columns if column.kind == "weight"), ())

    def allows(self, weight: Any) -> Any:
        """Whether samples of this weight may fail. Rounding must not make 2 of 20 samples more than a risk of 0.1."""
        return weight <= self.risk * (1 + 1e-9)

    def on(self, network: Network) -> Profile:
        """The MW and the factors in each sample, where the network is the forecast."""
        most, columns = {f"gen:{id}".casefold(): mw for id, mw in self.capacity}, []
        for column in (column for column in self.samples.columns if column.kind != "weight"):
            if column.element and (self.errors or most):
                mw = np.add(column.values, forecast_of(column, network) if self.errors else 0)
                mw = mw.clip(
                    0 if self.errors and column.kind == "gen" else None, most.get(column.name.casefold(), np.inf)
                )
                column = column._replace(values=tuple(mw.tolist()))
            columns.append(column)
        return self.samples.replace(columns=tuple(columns))

    def _malformed(self) -> Iterator[str]:
        origin, labels = self.samples.origin, self.labels
        if not isinstance(self.coupling, Coupling):
            yield f"Uncertainty: coupling is {self.coupling!r}; give a rule, such as Automatic()"
        if not (is_number(self.risk) and 0 <= self.risk < 1):
            yield f"Uncertainty: risk is {self.risk!r}; give a share from 0 to below 1, such as 0.05 for 5%"
        pairs = self.capacity if isinstance(self.capacity, tuple) else [()]
        if not all(
            isinstance(pair, tuple) and len(pair) == 2 and is_number(pair[1]) and pair[1] >= 0 for pair in pairs
        ):
            yield f"Uncertainty: capacity is {self.capacity!r:.60}; give MW by generator id, such as {{4: 100}}"
        if not labels:
            yield f"{origin.source}: there is no sample; add a row for each under the header"
        kinds = Counter(column.kind for column in self.samples.columns)
        if kinds["weight"] > 1:
            yield f"{origin.cell(-1, 'weight')}: it is given twice; keep one"
        if kinds.keys() == {"weight"}:
            yield f"{origin.source}: nothing is uncertain; add a column gen:ID, load or load:BUS"
        for column in (one for one in self.samples.columns if one.kind not in ("weight", "gen", "load", "embedded")):
            yield f"{origin.cell(-1, column.name)}: only a schedule's profile has this column; delete it"
        for k, weight in enumerate(self._given_weights):
            if not (is_number(weight) and weight > 0):
                yield f"{origin.cell(k, 'weight')}: {labels[k]} has {weight!r}; give a weight above 0"
        if len(labels) > 1 and labels[-1].casefold().strip(" :") in ("total", "sum", "grand total"):
            yield f"{origin.cell(len(labels) - 1, '')}: {labels[-1]} is a sum, and no sample; delete the row"
        first: dict[str, int] = {}
        for k, label in enumerate(labels):
            if first.setdefault(label, k) != k:
                yield f"{origin.cell(k, origin.label_heading)}: {label} is used twice; give each sample its own"

    def findings(self, network: Network, states: set[str]) -> Iterator[str]:
        """Why the samples do not fit this network, or a study whose other states have these names."""
        origin, generators = self.samples.origin, network.tables.generators
        for id in (id for id in self.samples.by_element("gen", network) if id in generators):
            if not 0 <= (mw := network.generator(id).p_max) < math.inf:
                yield f"{origin.cell(-1, f'gen:{id}')}: the generator's p_max is {mw:g} MW; set it to the forecast"
                return
        yield from self.on(network).findings(network)
        yield from self.coupling.findings(network)
        names = {column.name.casefold() for column in self.samples.columns}
        for id in (id for id, _ in self.capacity if f"gen:{id}".casefold() not in names):
            yield f"Uncertainty: capacity names generator {id!r}, but the samples have no column gen:{id}; leave it out"
        for k in (k for k, label in enumerate(self.labels) if label in states):
            yield f"{origin.cell(k, origin.label_heading)}: {self.labels[k]} names another state; relabel the sample"

    def doubts(self, network: Network) -> Iterator[str]:
        # Unlike a schedule's p_max, a forecast is meant to be exceeded.
        yield from (doubt for doubt in self.on(network).doubts(network) if "above its p_max" not in doubt)
        yield from self.coupling.doubts()
        if self._given_weights and not math.isclose(total := sum(self._given_weights), 1, abs_tol=1e-6):
            yield f"the samples' weights add up to {total:g}, so they are scaled to add up to 1"
        # With fewer, a dispatch whose true risk is the one asked for may well pass in every sample.
        needed = math.ceil(math.log(1 - CONFIDENCE) / math.log1p(-self.risk)) if self.risk else 0
        if (worth := 1 / (self.weights @ self.weights)) < needed - 1e-6:
            unequal = f", which their weights make worth {worth:.0f}" * (round(worth) < len(self))
            yield (
                f"it takes at least {needed:,} samples to show a risk below {100 * self.risk:g}% with "
                f"{CONFIDENCE:.0%} confidence, even if none fails, and there are only {len(self):,}{unequal}"
            )
