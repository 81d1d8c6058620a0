"""The choice of the barrier parameter."""

from ccopf_dsl.arrays import Floats

from .newton import Step, reach

_MEMORY = 4
_DEEPEST_CUT = 1e-3


class Barrier:
    """Mehrotra's probing sets `mu` afresh at each iteration, for as long as the optimality error falls.

    When it does not, `mu` is held and lowered only once its barrier problem is solved, which is slower
    and safe (Nocedal, Wächter and Waltz, 2009).
    """

    def __init__(self, mu: float) -> None:
        self.mu, self.probing = mu, True
        self.least, self._largest = 0.0, 1e3 * mu
        self._errors: list[float] = []

    def review(self, error: float, infeasibility: float, products: Floats) -> None:
        """Choose the mode from the mean optimality `error`, and the worst primal or dual `infeasibility`."""
        if self.probing:
            self.probing = len(self._errors) < _MEMORY or error < 0.999 * max(self._errors[-_MEMORY:])
            if not self.probing:
                self.hold(products)
        elif error < 0.9 * min(self._errors):
            self.probing = True
        elif max(infeasibility, abs(products - self.mu).max(initial=0)) <= 10 * self.mu:
            self._set(min(0.2 * self.mu, self.mu**1.5))
        self._set(self.mu)
        if self.probing:
            self._errors.append(error)

    def hold(self, products: Floats) -> None:
        self.probing = False
        self._set(0.8 * float(products.sum()) / max(len(products), 1))

    def probe(self, gap: Floats, z: Floats, affine: Step) -> Floats:
        """Set `mu` by how far the step towards mu = 0 gets, and return the corrected target of each product."""
        primal, dual = reach(gap, affine.gap, 1.0), reach(z, affine.z, 1.0)
        now, then = float((gap * z).sum()), float(((gap + primal * affine.gap) * (z + dual * affine.z)).sum())
        centring = min(then / now, 1.0) ** 3 if now else 0.0
        self._set(max(centring, _DEEPEST_CUT) * now / max(len(z), 1))
        # After a short probe the full second-order term is wildly too large, so it is damped.
        target: Floats = self.mu - (primal * dual) ** 0.25 * affine.gap * affine.z
        return target

    def _set(self, mu: float) -> None:
        self.mu = min(max(mu, self.least), self._largest)
