"""A start from the answer to another study."""

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.table import Table
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.results.answer import Answer


def start_from(grid: Grid, earlier: Answer) -> Point | None:
    """Its base state at the buses and generators that have the same ids; elsewhere the case's own set-points."""
    if not earlier.base.solved:
        return None
    at, own, new, old = (
        earlier.base.operating,
        grid.set_points(),
        grid.study.network.tables,
        earlier.study.network.tables,
    )

    def carried(default: Floats, values: Floats, table: Table, source: Table) -> Floats:
        found = np.append(values, np.nan)[source.rows(table.ids)]
        return np.r_[np.where(np.isnan(found), default[: len(table)], found), default[len(table) :]]

    return evolve(
        own,
        vm=carried(own.vm, at.vm, new.buses, old.buses),
        va=carried(own.va, np.radians(at.va), new.buses, old.buses),
        p=carried(own.p, at.p / grid.base_mva, new.generators, old.generators),
        q=carried(own.q, at.q / grid.base_mva, new.generators, old.generators),
    )
