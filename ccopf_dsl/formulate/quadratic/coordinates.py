"""The variables of the rectangular formulation, and the conversion between them and the form's variables.

There are as few as possible, because Gurobi's free licence limits their number. A fixed variable becomes a constant. A
voltage is e + jf, or just |V| where its angle is fixed. Elsewhere |V| is a variable only if some constraint needs more
than |V|².
"""

import numpy as np
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Mask, Sparse
from ccopf_dsl.formulate.form import NONE, ExtensiveForm
from ccopf_dsl.formulate.quadratic.adjustable import Adjustable
from ccopf_dsl.formulate.quadratic.naming import Naming, renamed
from ccopf_dsl.formulate.quadratic.phasors import Phasors
from ccopf_dsl.formulate.quadratic.qcqp import Name
from ccopf_dsl.formulate.quadratic.quadratics import constants, scaled


class Coordinates:
    """The variables, in order: those kept from the form, e and then f of each voltage with a free angle, the
    allowances, the spans, and the auxiliary variables of `Adjustable`.

    An *allowance* makes a limit in MVA quadratic. It is the current that the limit allows, as a multiple of the rating:
    (1 + excess/rating) / |V|. All hard limits at a bus share one allowance, whereas variables for the flows would
    number four for each branch. For a limit on current whose slack is in MVA, the 1 in that formula is |V|.

    A *span* makes a soft angle limit quadratic. With θ the angle beyond the limit, it is |V₁||V₂|·(2 + cos θ)/3, so
    that |V₁||V₂|·sin θ / span is very nearly θ.
    """

    def __init__(self, form: ExtensiveForm, naming: Naming, *, frugal: bool) -> None:
        self.form = form
        self.phasors = phasors = Phasors(form)
        self._fixed = form.lower == form.upper
        self.rated = form.ends.both(form.ratings.branch)
        self.adjustable = Adjustable(form, naming)
        self._find_allowances()
        self._find_spans()
        self.explicit, self.pivot = self._explicit(frugal)
        """`explicit` marks the form's variables that are affine functions of these. `pivot` gives, for each linear row,
        the one |V| in it that is not explicit, or NONE.
        """
        self._kept = np.flatnonzero(self.explicit & ~self._fixed)
        self._free = free = np.flatnonzero(~phasors.anchored)
        further = len(self.adjustable.names)
        self._edges = np.cumsum([0, len(self._kept), *[len(free)] * 2, len(self.allowed), len(self.spanned), further])
        self.width = int(self._edges[-1]) + 1

        size = len(form.lower)
        fixed = constants(np.where(self._fixed, form.lower, 0.0), self.width)
        self.column = sparse.vstack([fixed + self._block(0, self._kept, size), constants([0.0], self.width)]).tocsr()
        """Each explicit variable of the form, as an affine function. A last row of zeros makes the index NONE mean 0.
        """
        direction = np.exp(1j * np.where(phasors.anchored, form.lower[phasors.va], 0.0)) * phasors.anchored
        self.voltage = scaled(direction, self.column[phasors.vm])
        self.voltage += self._block(1, free, len(phasors)) + 1j * self._block(2, free, len(phasors))
        self.allowance = self._block(3, np.arange(len(self.allowed)), len(self.allowed))
        self.span = self._block(4, np.arange(len(self.spanned)), len(self.spanned))
        self.further = self._block(5, np.arange(further), further)
        self.voltage.eliminate_zeros()
        self.column.eliminate_zeros()

        self.names: list[Name] = [
            *renamed(naming.columns, self._kept, "{}"),
            *renamed(phasors.names, free, "v_re"),
            *renamed(phasors.names, free, "v_im"),
            *renamed(naming.buses, form.ends.near[self.rated[self.allowed]], "allowance"),
            *renamed(naming.angles, self.spanned, "span_{}"),
            *self.adjustable.names,
        ]

    def bounds(self) -> tuple[Floats, Floats]:
        form = self.form
        radius = np.tile(form.upper[self.phasors.vm[self._free]], 2)
        with np.errstate(divide="ignore"):
            least, most = 1 / form.upper[self.allowed_vm], 1 / form.lower[self.allowed_vm]
        least[self.allowed_current], most[self.allowed_excess != NONE] = 1.0, np.inf
        none = np.zeros(len(self.spanned))
        lower = np.concatenate([form.lower[self._kept], -radius, least, none, self.adjustable.lower])
        return lower, np.concatenate([form.upper[self._kept], radius, most, none + np.inf, self.adjustable.upper])

    def variables(self, columns: Floats) -> Floats:
        voltage = (columns[self.phasors.vm] * np.exp(1j * columns[self.phasors.va]))[self._free]
        reach = np.where(self.allowed_current, columns[self.allowed_vm], 1.0)
        reach += np.append(columns, 0.0)[self.allowed_excess] / self.allowed_rating
        allowance = reach / columns[self.allowed_vm].clip(1e-3)
        first, second = self.phasors.compared[:, self.spanned]
        vm, va = columns[self.phasors.vm], columns[self.phasors.va]
        span = vm[first] * vm[second] * (2 + np.cos(va[first] - va[second] - self.span_edge)) / 3
        return np.concatenate(
            [columns[self._kept], voltage.real, voltage.imag, allowance, span, self.adjustable.variables(columns)]
        )

    def columns(self, x: Floats) -> Floats:
        y, phasors = np.append(x, 1.0), self.phasors
        columns, voltage = (self.column @ y)[:-1], self.voltage @ y
        for first, values in ((phasors.by_vm, abs(voltage)), (phasors.by_va, np.angle(voltage))):
            at = (first != NONE) & ~self.explicit
            columns[at] = values[first[at]]
        columns[self.adjustable.shifts] = self.adjustable.angles(self.further @ y)
        return phasors.unwrapped(columns)

    def _find_allowances(self) -> None:
        form = self.form
        vm, excess = form.buses.vm[form.ends.near[self.rated]], np.tile(form.ratings.excess, 2)
        self.by_allowance = ~form.ratings.of_current | ((excess != NONE) & form.network.excess_in_mva)
        at = np.flatnonzero(self.by_allowance)
        keys = (vm.astype(np.int64) * (len(form.lower) + 1) + excess + 1)[at]
        _, first, self.allowance_of = np.unique(keys, return_index=True, return_inverse=True)
        self.allowed = at[first]
        """One rated branch end for each allowance. `allowance_of` gives the allowance of every end that uses one."""
        self.allowed_current = form.ratings.of_current[self.allowed]
        self.allowed_vm, self.allowed_excess = vm[self.allowed], excess[self.allowed]
        self.allowed_rating = np.tile(form.ratings.rating, 2)[self.allowed]

    def _find_spans(self) -> None:
        lower, upper = self.phasors.angle_ranges()
        soft = np.flatnonzero((self.form.angles.excess != NONE) & (upper - lower <= np.pi))
        self.spanned, self.span_edge = np.tile(soft, 2), np.r_[lower[soft], upper[soft]]
        """For each span, its angle limit and the bound that θ is measured from. Lower bounds come first."""

    def _explicit(self, frugal: bool) -> tuple[Mask, Ints]:
        form, phasors = self.form, self.phasors
        magnitude = phasors.by_vm != NONE
        explicit = self._fixed | ~(magnitude | (phasors.by_va != NONE))
        explicit[phasors.vm[phasors.anchored | (not frugal)]] = explicit[self.allowed_vm] = True
        explicit[self.adjustable.shifts], explicit[magnitude & form.costs[1:].any(axis=0)] = False, True
        explicit[form.in_injections()] = True
        lower, upper = phasors.angle_ranges()
        explicit[phasors.vm[phasors.compared[:, np.r_[np.flatnonzero(is_wide(lower, upper)), self.spanned]]]] = True

        entries = form.rows.matrix.tocoo()
        row, column = entries.row[magnitude[entries.col]], entries.col[magnitude[entries.col]]
        pivot = np.full(len(form.rows.lower), NONE)
        np.maximum.at(pivot, row, column)
        pivot[~self._squarable(np.bincount(row, form.lower[column], len(pivot)).astype(float))] = NONE
        explicit[column[column != pivot[row]]] = True
        return explicit, np.where(explicit[pivot], NONE, pivot)

    def _squarable(self, floor: Floats) -> Mask:
        """The rows |V| ≤ g or |V| ≥ g that keep their meaning when both sides are squared, because g cannot be below
        −|V|.
        """
        form = self.form
        squarable = np.zeros(len(form.rows.lower), bool)
        reach = abs(np.nan_to_num([form.rows.lower, form.rows.upper], posinf=0.0, neginf=0.0)).max(axis=0)
        for label, block, index in form.constraints:
            if block == form.rows.name and label.family.name in ("vm", "tie_vm"):
                squarable[index] = (label.family.name == "vm") | (reach <= floor)[index]
        return squarable

    def _block(self, block: int, rows: Ints, height: int) -> Sparse:
        """`height` affine functions, of which those at `rows` are the variables of one group, and the others are 0."""
        where = rows, np.arange(*self._edges[block : block + 2])
        return sparse.csr_array((np.ones(len(rows)), where), shape=(height, self.width))


def is_wide(lower: Floats, upper: Floats) -> Mask:
    """Whether a range of angles is wider than 180°, and so not convex, yet narrower than a full circle."""
    return (upper - lower > np.pi) & (upper - lower < 2 * np.pi - 1e-9)
