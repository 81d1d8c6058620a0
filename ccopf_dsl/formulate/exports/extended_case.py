"""The extended network as a case that stock MATPOWER solves."""

from ccopf_dsl.files.matpower.columns import COLUMNS, PV, REF
from ccopf_dsl.files.matpower.tables import case_fields
from ccopf_dsl.files.matpower.write import render_case
from ccopf_dsl.formulate.exports.extended_network import ExtendedNetwork


def extended_case(extended: ExtendedNetwork, name: str = "extended") -> str:
    """The text of a `.m` file; `name` is that of the file, without the suffix."""
    fields = case_fields(extended.network)
    fields.pop("ccopf", None)  # This file is for MATPOWER, which ignores it.
    types = fields["bus"][:, COLUMNS["bus"].index("BUS_TYPE")]
    types[(types == REF) & ~extended.network.tables.buses.flags("reference")] = PV  # Tied angles need no reference.
    if extended.meanings:
        # MATPOWER itself drops the columns of whatever is out of service, and renumbers the rest.
        fields |= {"A": extended.rows, "l": extended.lower, "u": extended.upper}
        fields["A_name"] = [[meaning] for meaning in extended.meanings]
    comment = [
        f"{extended.network.name}, written by ccopf-dsl. Solve it with runopf.",
        "The tables hold one copy of the network for each state, in this order; only the first has costs:",
        *(f"    {state}" for state in extended.states),
        "l <= A * [Va; Vm; Pg; Qg] <= u, in radians and per unit, holds the coupling and linear limits. See A_name.",
        *([f"High-impedance tie lines at the end of mpc.branch: {extended.tie_lines}."] if extended.tie_lines else []),
        *extended.network.notices,
    ]
    return render_case(name, fields, "\n".join(comment))
