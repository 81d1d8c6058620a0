"""A control of your own: a series capacitor that cancels up to `most` of a line's reactance."""

import attrs

from ccopf_dsl import Outage, Study, cases
from ccopf_dsl.extend import Adjusts, Control, Settings


@attrs.frozen
class SeriesCompensator(Control):
    branch: int
    most: float = 0.5
    name = "compensation"

    def settings(self, network):  # the description
        return Settings(self.branch, low=0, high=self.most, given=0)

    def block(self, network):  # the model: x = x₀ − x₀ × compensation
        x = network.branch(self.branch).x
        return Adjusts("x", offset=x, slope=-x)

    def apply(self, circuit, rows, values):  # the check
        circuit["x"][rows] *= 1 - values


# Line 1 is congested, and a capacitor in line 2 draws power off it.
grid = cases.ieee14().with_branches(1, rating=90)
study = Study(grid, Outage(branch=5), controls=[SeriesCompensator(branch=2)])

if __name__ == "__main__":
    result, without = study.solve(), study.replace(controls=[]).solve()
    print(result.base.controls)
    print(f"{result.status}: it saves {without.cost - result.cost:.2f} $/h")
