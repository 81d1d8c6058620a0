"""MATPOWER's names for the columns of its tables, and its other constants."""

from ccopf_dsl.files.matlab.program import Library

_NAMES = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX"
    " RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX"
    " PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1"
    " MU_PMIN MU_PMAX MU_QMINF MU_QMAXF MU_QMINT MU_QMAXT",
}
COLUMNS = {table: names.split() for table, names in _NAMES.items()}
INPUT_WIDTH = {"bus": 13, "gen": 21, "branch": 13, "dcline": 17}
"""Later columns hold results."""
NETWORK_TABLE = {"bus": "buses", "gen": "generators", "branch": "branches", "dcline": "dc_lines"}
PQ, PV, REF, NONE = 1, 2, 3, 4
PW_LINEAR, POLYNOMIAL = 1, 2
NO_RATING = 1e10


def _numbered(names: str) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), 1)}


def _returned(numbers: dict[str, int], order: str) -> dict[str, int]:
    """The constants in the order of a function's outputs, where `A:B` is a run of them."""
    names = list(numbers)
    runs = [(run.partition(":")[0], run.rpartition(":")[2]) for run in order.split()]
    return {name: numbers[name] for a, b in runs for name in names[names.index(a) : names.index(b) + 1]}


CHANGES = {
    **_numbered("CT_LABEL CT_PROB CT_TABLE CT_ROW CT_COL CT_CHGTYPE CT_NEWVAL"),
    **_numbered("CT_TBUS CT_TGEN CT_TBRCH CT_TAREABUS CT_TAREAGEN CT_TAREABRCH CT_TLOAD CT_TAREALOAD"),
    **{"CT_TGENCOST": 9, "CT_TAREAGENCOST": 10},
    **_numbered("CT_REP CT_REL CT_ADD"),
    **_numbered("CT_LOAD_ALL_PQ CT_LOAD_FIX_PQ CT_LOAD_DIS_PQ CT_LOAD_ALL_P CT_LOAD_FIX_P CT_LOAD_DIS_P"),
    **{"CT_MODCOST_F": -1, "CT_MODCOST_X": -2},
}

LIBRARY = Library(
    indices={
        "idx_bus": _numbered("PQ PV REF NONE") | _numbered(_NAMES["bus"]),
        "idx_gen": _returned(_numbered(_NAMES["gen"]), "GEN_BUS:PMIN MU_PMAX:MU_QMIN PC1:APF"),
        "idx_brch": _returned(
            _numbered(_NAMES["branch"]), "F_BUS:BR_STATUS PF:MU_ST ANGMIN:ANGMAX MU_ANGMIN:MU_ANGMAX"
        ),
        "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
        "idx_ct": _returned(
            CHANGES,
            "CT_LABEL:CT_TABLE CT_TBUS:CT_TAREABRCH CT_ROW:CT_CHGTYPE CT_REP:CT_ADD CT_NEWVAL CT_TLOAD:CT_TAREALOAD"
            " CT_LOAD_ALL_PQ:CT_LOAD_DIS_P CT_TGENCOST:CT_TAREAGENCOST CT_MODCOST_F:CT_MODCOST_X",
        ),
    },
    structs={"idx_dcline": _numbered(_NAMES["dcline"])},
    switches=("toggle_dcline",),
)
