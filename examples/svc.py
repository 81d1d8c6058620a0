"""A device of your own: a static var compensator that holds its voltage with a droop."""

import attrs

from ccopf_dsl import Outage, Study, cases
from ccopf_dsl.extend import Curve, Device


@attrs.frozen
class Svc(Device):
    """Its current rises from 0 at `vm` to `mvar` at `vm` − `droop`. At either end of its range it is a fixed shunt."""

    name: str  # the description
    bus: int
    mvar: float
    vm: float = 1.0
    droop: float = 0.03

    def block(self, network):  # the model: a capacitor, then Q = V × gain × (vm − V), then a reactor
        gain = self.mvar / self.droop
        return Curve(
            q=[(0, 0, self.mvar), (0, gain * self.vm, -gain), (0, 0, -self.mvar)],
            corners=[self.vm / (1 + self.droop), self.vm / (1 - self.droop)],
        )

    def injection(self, network, vm):  # the check
        current = self.mvar * (self.vm - vm) / self.droop
        susceptance = min(max(current / vm, -self.mvar), self.mvar)
        return 1j * susceptance * vm**2


# Without line 17, bus 14 hangs on one long line, and its voltage is too low.
grid = cases.ieee14().with_load_added(14, 10, 8)
study = Study(grid, Outage(branch=17), devices=[Svc("svc", bus=14, mvar=25)])

if __name__ == "__main__":
    result, without = study.solve(), study.replace(devices=[]).solve()
    print(result.state("branch:17").devices)
    print(f"{result.status} with the SVC, and {without.status} without it")
