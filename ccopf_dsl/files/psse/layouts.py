"""The sections of a .raw file in each version, and the fields of their records.

Fields have the names in PSS/E's manual. From version 32 all are listed, and before it those that are used.
"""

from ccopf_dsl.files.psse.records import Layout, layout

VERSIONS = range(23, 37)
HEADER = layout("IC SBASE REV XFRRAT NXFRAT BASFRQ")
IMPEDANCES = layout("R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR")
POLE_CONVERTER = layout("IB N ANGMX ANGMN RC XC EBAS TR TAP TPMX TPMN TSTP SETVL DCPF MARG CNVCOD")
BLOCKS = range(1, 9)

_RATES = " ".join(f"RATE{k}" for k in range(1, 13))
_OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"


def first_lines(version: int) -> dict[str, str]:
    """The sections in file order, with the fields of each element's first line."""

    def since(first: int, fields: str, before: str = "") -> str:
        return fields if version >= first else before

    # Version 34 appends the node of a regulated bus to its record, and 35 puts it after that bus.
    node, last_node = since(35, "NREG"), "NREG" if version == 34 else ""
    bus = "I NAME BASKV IDE " + since(31, "AREA ZONE OWNER VM VA NVHI NVLO EVHI EVLO", "GL BL AREA ZONE VM VA OWNER")
    load = "I ID STATUS AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP DGENQ DGENF"
    sections = {
        "bus": since(24, bus, "I IDE PL QL GL BL AREA VM VA NAME BASKV ZONE"),
        "load": since(24, f"{load} {since(35, 'LOADTYPE')} {since(36, 'NAME')}"),
        "fixed shunt": since(31, f"I ID STATUS GL BL {since(36, 'NAME')}"),
        "voltage droop control": since(36, "NAME STATUS"),
        "generator": f"I ID PG QG QT QB VS IREG {node} MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB "
        f"{since(35, 'BASLOD')} {_OWNERS} WMOD WPF {last_node} {since(36, 'DROOPNAME NAME')}",
        "switching device rating set": since(36, f"RSETNAM DESC {_RATES}"),
        "branch": f"I J CKT R X B {since(34, f'NAME {_RATES}', 'RATE1 RATE2 RATE3')} {since(28, '', 'RATIO ANG')} "
        f"GI BI GJ BJ STAT {since(31, 'MET')} LEN {_OWNERS} {since(36, 'BP')}",
        "switching device": since(34, f"I J CKT X {since(36, 'RSETNAM', _RATES)} STAT NSTAT MET STYPE NAME"),
        "transformer": since(28, f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {_OWNERS} VECGRP ZCOD"),
        "transformer adjustment": since(28, "", "I J CKT CONT RMA RMI VMA VMI STEP TAB"),
        "area": "I ISW PDES PTOL ARNAME",
        "two-terminal DC line": "NAME MDC RDC SETVL VSCHD VCMOD RCOMP DELTI METER DCVMIN CCCITMX CCCACC",
        "VSC DC line": since(29, f"NAME MDC RDC {_OWNERS}"),
        **({} if version >= 31 else {"switched shunt": switched_shunt(version)}),
        "impedance correction table": "I",
        "multi-terminal DC line": "NAME NCONV NDCBS NDCLN MDC VCONV VCMOD VCONVN",
        "multi-section line": f"I J ID {since(31, 'MET')} DUM1 DUM2 DUM3 DUM4 DUM5 DUM6 DUM7 DUM8 DUM9",
        "zone": "I ZONAME",
        "inter-area transfer": "ARFROM ARTO TRID PTRAN",
        "owner": "I OWNAME",
        "FACTS device": "NAME I J MODE PDES QDES VSET SHMX TRMX VTMN VTMX VSMX IMX LINX RMPCT OWNER "
        f"SET1 SET2 VSREF FCREG {node} MNAME {last_node}",
        "switched shunt": switched_shunt(version),
        "GNE device": since(32, "NAME MODEL NTERM"),
        "induction machine": since(
            32,
            f"I ID STAT SCODE DCODE AREA ZONE OWNER {since(36, 'NAME')} TCODE BCODE MBASE RATEKV PCODE PSET "
            "H A B D E RA XA XM R1 X1 R2 X2 X3 E1 SE1 E2 SE2 IA1 IA2 XAMULT",
        ),
    }
    return {noun: fields for noun, fields in sections.items() if fields}


def switched_shunt(version: int) -> str:
    since = {"ID": 35, "ADJM": 32, "STAT": 32, "NREG": 35, "RMPCT": 30, "RMIDNT": 29, "NAME": 36, "S": 35}
    names = ["I", "ID", "MODSW", "ADJM", "STAT", "VSWHI", "VSWLO", "SWREG", "NREG", "RMPCT", "RMIDNT", "BINIT", "NAME"]
    names += [f"{part}{k}" for k in BLOCKS for part in "SNB"]
    names = [name for name in names if version >= since.get(name.rstrip("12345678"), 0)]
    return " ".join(names + ["NREG"] * (version == 34))


def winding(version: int) -> Layout:
    rates, node = _RATES if version >= 34 else "RATE1 RATE2 RATE3", "NOD" if version >= 35 else ""
    return layout(
        f"WINDV NOMV ANG {rates} COD CONT {node} RMA RMI VMA VMI NTP TAB CR CX CNXA {'NOD' * (version == 34)}"
    )


def vsc(version: int) -> Layout:
    shared = "NREG RMPCT" if version >= 35 else "RMPCT NREG" if version == 34 else "RMPCT"
    return layout(f"IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX PWF MAXQ MINQ VSREG {shared}")


def converter(version: int) -> Layout:
    node, last_node = "ND" * (version >= 35), "ND" * (version == 34)
    return layout(f"IP NB ANMX ANMN RC XC EBAS TR TAP TMX TMN STP IC {node} IF IT ID XCAP {last_node}")
