"""Every field of every PSS/E record is modelled, cannot matter, or gives a notice.

A field is written NAME=value, and is changed to see what follows. `>` gives the changed value, where the next number
or a longer name will not do, and `@` the versions that have the field. The mark before the name says what must follow:

    none   the network differs (or the file no longer holds together)
    ~      nothing differs: the field is a name, an owner, a metering point, or data for dynamics or for PSS/E's solver
    !      the network is the same, and has the notice that NOTICES lists for this record and field
"""

import json
import re
from typing import NamedTuple

import pytest
from attrs import astuple

from ccopf_dsl import InputError, read_network
from ccopf_dsl.files.psse import layouts

OWNERS = " ".join(f"~O{k}=1 ~F{k}=0.25" for k in range(1, 5))
RATES = "RATE1=100.0 RATE2=110.0 RATE3=120.0 " + " ".join(f"!RATE{k}=0.0@34,35" for k in range(4, 13))
WINDING = (
    f"WINDV=1.02 NOMV=230.0 ANG=0.0 {RATES} COD=1>3 !CONT=2 ~NOD=0@35 RMA=1.1 RMI=0.9 !VMA=1.05 !VMI=0.95 NTP=17 TAB=1 "
    "!CR=0.0 !CX=0.0 !CNXA=0.0 ~NOD=0@34"
)
BRIDGE = (
    "NB=2 ANMX=25.0>1.0 ANMN=15.0>40.0 RC=0.1 XC=5.0 EBAS=230.0>99.0 TR=0.9>0.4 TAP=1.0>2.0 !TMX=1.5 "
    "!TMN=0.5 !STP=0.01 !IC=0 ~ND=0@35 !IF=0 !IT=0 !ID='1' XCAP=0.0 ~ND=0@34"
)
VSC = (
    "MODE=1 ACSET=1.0>0.9 ALOSS=100.0 BLOSS=1.0 MINLOSS=0.0>900.0 SMAX=400.0>35.0 IMAX=900.0>90.0 !PWF=1.0 MAXQ=40.0 "
    "MINQ=-40.0 !VSREG=0>1 ~NREG=0@35 !RMPCT=100.0 ~NREG=0@34"
)
HEADER = "IC=0 SBASE=100.0 REV={}>20 !XFRRAT=0 !NXFRAT=0 ~BASFRQ=50.0"
# In file order: each section's table in a .rawx file, and the lines of one of its elements.
RECORDS = {
    "bus": (
        "bus",
        "I=4 NAME='D' BASKV=230.0 IDE=1>4 AREA=1 ZONE=1 OWNER=1 VM=1.01 VA=-1.0 NVHI=1.1 NVLO=0.8 EVHI=1.2 EVLO=0.7",
    ),
    "load": (
        "load",
        "I=2 ID='1' STATUS=1>0 ~AREA=1 ~ZONE=1 PL=9.0 QL=1.0 IP=1.0 IQ=1.0 YP=1.0 YQ=1.0 ~OWNER=1 !SCALE=1>0 !INTRPT=0 "
        "DGENP=2.0 DGENQ=1.0 DGENF=1>0 ~LOADTYPE='R'@35",
    ),
    "fixed shunt": ("fixshunt", "I=2 ID='1' STATUS=1>0 GL=1.0 BL=2.0"),
    "generator": (
        "generator",
        "I=2 ID='1' PG=5.0 QG=1.0 QT=9.0 QB=-9.0 VS=1.0 IREG=0>3 ~NREG=0@35 MBASE=50.0 ~ZR=0.0 ~ZX=0.2 ~RT=0.0 ~XT=0.0 "
        f"~GTAP=1.0 STAT=1>0 RMPCT=100.0 PT=50.0 PB=0.0 !BASLOD=0@35 {OWNERS} WMOD=1>3 WPF=0.9 ~NREG=0@34",
    ),
    "branch": (
        "acline",
        f"I=1>3 J=2>3 CKT='1' R=0.01 X=0.1 B=0.01 NAME='L'@34,35 {RATES} GI=0.0 BI=0.0 GJ=0.0 BJ=0.0 STAT=1>0 ~MET=1 "
        f"~LEN=9.0 {OWNERS}",
    ),
    "switching device": ("sysswd", f"I=1>3 J=2>3 CKT='@1' X=0.01 {RATES} STAT=1>0 ~NSTAT=1>0 ~MET=1 ~STYPE=2 NAME='S'"),
    "transformer": (
        "transformer",
        f"I=1>4 J=2>4 K=3>4 CKT='1' CW=3>1 CZ=2>1 CM=1 MAG1=0.001 MAG2=-0.01 ~NMETR=2 NAME='T' STAT=1>0 {OWNERS} "
        "~VECGRP='YNyn0' ZCOD=0",
        "R1-2=0.001 X1-2=0.1 SBASE1-2=90.0 R2-3=0.001 X2-3=0.1 SBASE2-3=90.0 R3-1=0.001 X3-1=0.1 SBASE3-1=90.0 "
        "VMSTAR=1.0 ANSTAR=0.0",
        *[WINDING.replace("NOMV=230.0", "NOMV=220.0")] * 3,
    ),
    "area": ("area", "~I=1 !ISW=1 !PDES=9.0 !PTOL=5.0 ~ARNAME='A'"),
    "two-terminal DC line": (
        "twotermdc",
        "NAME='LCC' MDC=1 RDC=5.0 SETVL=50.0 VSCHD=500.0 !VCMOD=0.0 RCOMP=0.0 !DELTI=0.0 ~METER='I' !DCVMIN=0.0 "
        "~CCCITMX=20 ~CCCACC=1.0",
        f"IP=1>3 {BRIDGE}",
        f"IP=2>3 {BRIDGE}",
    ),
    "VSC DC line": (
        "vscdc",
        f"NAME='VSC' MDC=1>0 RDC=1.0 {OWNERS}",
        f"IBUS=2>1 TYPE=1>0 {VSC}".replace("MODE=1", "MODE=1 DCSET=200.0"),
        f"IBUS=3>1 TYPE=2>0 {VSC}".replace("MODE=1", "MODE=1 DCSET=30.0"),
    ),
    "impedance correction table": ("impcor", "I=1 T1=0.9 F1=0.8 G1=0.0@34,35 T2=1.1 F2=1.2 G2=0.0@34,35"),
    "multi-terminal DC line": (
        "ntermdc",
        "NAME='MT' NCONV=1 NDCBS=1 NDCLN=1 MDC=1>0 !VCONV=4 !VCMOD=0.0 !VCONVN=0",
        "IB=4>3 !N=2 !ANGMX=25.0 !ANGMN=5.0 !RC=0.0 !XC=5.0 !EBAS=230.0 !TR=1.0 !TAP=1.0 !TPMX=1.5 !TPMN=0.5 "
        "!TSTP=0.01 !SETVL=500.0 !DCPF=1.0 !MARG=0.0 !CNVCOD=1",
        "!IDC=1 !IB=4 ~AREA=1 ~ZONE=1 ~DCNAME='P' !IDC2=0 !RGRND=0.0 ~OWNER=1",
        "!IDC=1 !JDC=2 ~DCCKT='1' ~MET=1 !RDC=5.0 ~LDC=0.0",
    ),
    "multi-section line": (
        "msline",
        "I=1 J=3 ID='&1' ~MET=1 " + " ".join(f"DUM{k}={2 * (k == 1)}" for k in range(1, 10)),
    ),
    "zone": ("zone", "~I=1 ~ZONAME='Z'"),
    "inter-area transfer": ("iatrans", "~ARFROM=1 ~ARTO=2 ~TRID='A' ~PTRAN=5.0"),
    "owner": ("owner", "~I=1 ~OWNAME='O'"),
    "FACTS device": (
        "facts",
        "NAME='F' I=2>1 J=3>1 MODE=1 PDES=9.0 QDES=1.0 VSET=1.0 SHMX=50.0 TRMX=99.0>0.0 !VTMN=0.9 !VTMX=1.1 !VSMX=1.0 "
        "IMX=200.0 ~LINX=0.05 RMPCT=100.0 ~OWNER=1 SET1=0.01 SET2=0.1 !VSREF=0 FCREG=0>3 ~NREG=0@35 !MNAME='' "
        "~NREG=0@34",
    ),
    "switched shunt": (
        "swshunt",
        "I=2 ID='1'@35 MODSW=1 ADJM=0 STAT=1>0 !VSWHI=1.05 !VSWLO=0.95 !SWREG=0 ~NREG=0@35 !RMPCT=100.0 !RMIDNT='' "
        "BINIT=0.0 " + " ".join(f"S{k}=1>0@35 N{k}=1 B{k}={2**k}.0" for k in range(1, 9)) + " ~NREG=0@34",
    ),
    "GNE device": (
        "gne",
        "NAME='G' !MODEL='M' NTERM=1 BUS1=4>3 NREAL=1>0 NINTG=1>0 NCHAR=1>0",
        "STATUS=1>0 ~OWNER=1 ~NMETR=4",
        "!REAL1=1.0",
        "!INTG1=1",
        "!CHAR1='A'",
    ),
    "induction machine": (
        "indmach",
        "I=4>3 ID='1' STAT=1>0 !SCODE=1 !DCODE=2 ~AREA=1 ~ZONE=1 ~OWNER=1 !TCODE=1 !BCODE=1 !MBASE=9.0 !RATEKV=0.0 "
        "!PCODE=1 PSET=5.0 ~H=1.0 "
        + re.sub(r"(\S+)", r"!\1=1.0", "A B D E RA XA XM R1 X1 R2 X2 X3 E1 SE1 E2 SE2 IA1 IA2 XAMULT"),
    ),
}
NOTICES = {
    "RATE": "ratings 4 to 12 are left out",
    "XFRRAT": "ratings are currents",
    "NXFRAT": "ratings are currents",
    "SCALE": "SCALE 0",
    "INTRPT": "INTRPT 1",
    "BASLOD": "BASLOD",
    "VSREG": "converters that regulate a remote bus",
    "VSREF": "series FACTS devices are bypassed",
    "MNAME": "series FACTS devices are bypassed",
    "transformer": "under automatic control keep their saved ratio",
    "area": "area interchange is not held",
    "two-terminal DC line": "held at their scheduled power",
    "VSC DC line": "held at their scheduled power",
    "multi-terminal DC line": "multi-terminal DC lines are loads",
    "FACTS device": "the limits of unified power flow controllers",
    "switched shunt": "switched shunts stay at their initial value",
    "GNE device": "GNE devices are loads",
    "induction machine": "induction machines are loads",
}
# Some fields count only when others of their record have these values.
WHEN = {
    "ACSET": {"MODE": "2"},
    "WPF": {"WMOD": "3"},
    "SET1": {"MODE": "3"},
    "SET2": {"MODE": "3"},
    "VSREF": {"MODE": "4"},
    "MNAME": {"MODE": "6"},
    "VMSTAR": {"STAT": "0"},
    "ANSTAR": {"STAT": "0"},
}
RAWX_NAMES = {"I": "ibus", "J": "jbus", "K": "kbus", "R": "rpu", "X": "xpu", "B": "bpu", "STATUS": "stat"}
RAWX_NAMES |= {"DGENF": "dgenm", "NMETR": "nmet", "METER": "met", "NOD": "node"}
RAWX_IDS = {"load": "loadid", "generator": "machid", "msline": "mslid", "indmach": "imid", "twotermdc": "id"}
OTHER_BUSES = ["1,'A',230,3", "2,'B',230,2", "3,'C',230,1"]


class Field(NamedTuple):
    mark: str
    name: str
    value: str
    other: str


def fields(line, version):
    found = []
    for mark, name, value, other, versions in re.findall(r"([~!]?)(\S+)=('.*?'|[^\s>@]+)>?([^\s@]*)@?(\S*)", line):
        if not versions or str(version) in versions:
            number = None if value.startswith("'") else float(value) * 1.05 + 0.01 if "." in value else int(value) + 1
            found.append(Field(mark, name, value, other or (f"{value[:-1]}X'" if number is None else str(number))))
    return found


def records(version):
    found = {"header": [fields(HEADER.format(version), version)]}
    found |= {noun: [fields(line, version) for line in lines] for noun, (_, *lines) in RECORDS.items()}
    return {noun: lines for noun, lines in found.items() if version >= 34 or noun != "switching device"}


def as_raw(values):
    text = {noun: [",".join(value for _, value in line) for line in lines] for noun, lines in values.items()}
    text["bus"] += OTHER_BUSES
    (header,) = text.pop("header")
    return "\n".join([header, "", "", *(line for lines in text.values() for line in [*lines, "0"]), "Q"])


def as_rawx(values):
    def table(key, lines, suffixes):
        names, row = [], []
        for line, suffix in zip(lines, suffixes, strict=False):
            for name, value in line:
                own = RAWX_IDS.get(key, "shntid") if name == "ID" else RAWX_NAMES.get(name, name)
                own = {"area": "iarea", "impcor": "itable"}.get(key, own) if name == "I" else own
                own = name if key == "indmach" and name == "B" else own
                names.append(f"wdg{suffix}{own}" if suffix and name.startswith("RATE") else own + suffix)
                row.append(json.loads(value.replace("'", '"')))
        return {"fields": [name.lower().replace("-", "_") for name in names], "data": [row]}

    suffixes = {"transformer": ["", "", *"123"], "twotermdc": ["", *"ri"], "vscdc": ["", *"12"], "ntermdc": [""]}
    tables = {key: table(key, values[noun], suffixes.get(key, [""] * 5)) for noun, (key, *_) in RECORDS.items()}
    tables["caseid"] = table("caseid", values["header"], [""])
    tables["bus"]["data"] += [json.loads(f"[{bus}]".replace("'", '"')) for bus in OTHER_BUSES]
    for key, line in zip(("conv", "bus", "link"), (lines := values["multi-terminal DC line"])[1:], strict=True):
        tables[f"ntermdc{key}"] = table(key, [[lines[0][0], *line]], [""])
    number, *points = tables["impcor"]["data"][0]
    rows = [[number, *points[:3]], [number, *points[3:]]]
    tables["impcor"] = {"fields": ["itable", "tap", "refact", "imfact"], "data": rows}
    return json.dumps({"network": tables})


@pytest.fixture
def read(tmp_path):
    def read(version, noun=None, changes=(), edit=str):
        """`changes` are by field name, or by line and field name."""
        changes = dict(changes)
        values = {
            own: [
                [(f.name, given.get((k, f.name), given.get(f.name, f.value))) for f in line]
                for k, line in enumerate(lines)
            ]
            for own, lines in records(35 if version == "rawx" else version).items()
            for given in [changes if own == noun else {}]
        }
        path = tmp_path / ("grid.rawx" if version == "rawx" else "grid.raw")
        path.write_text(edit(as_rawx(values) if version == "rawx" else as_raw(values)))
        return read_network(path)

    return read


@pytest.mark.parametrize("version", [32, 33, 34, 35])
def test_the_list_has_every_field_that_the_reader_lays_out(version):
    listed = {noun: [[f.name for f in line] for line in lines] for noun, lines in records(version).items()}
    laid_out = {"header": [layouts.HEADER]} | {noun: [n.split()] for noun, n in layouts.first_lines(version).items()}
    laid_out["transformer"] += [layouts.IMPEDANCES, layouts.winding(version)]
    laid_out["two-terminal DC line"] += [layouts.converter(version)]
    laid_out["VSC DC line"] += [layouts.vsc(version)]
    laid_out["multi-terminal DC line"] += [layouts.POLE_CONVERTER]
    assert list(listed) == list(laid_out)
    for noun, lines in laid_out.items():
        for own, theirs in zip(listed[noun], lines, strict=False):
            open_ended = noun in ("impedance correction table", "GNE device")
            assert own[: len(theirs) if open_ended else None] == list(theirs), noun


@pytest.mark.parametrize("noun", ["header", *RECORDS])
@pytest.mark.parametrize("version", [32, 34, 35, "rawx"])
def test_each_field_is_modelled_or_cannot_matter_or_gives_a_notice(read, version, noun):
    plain, wrong = read(version), []
    for k, line in enumerate(records(35 if version == "rawx" else version).get(noun, ())):
        for field in line:
            if version == "rawx" and field.name in (
                "REV",
                "NCONV",
                "NDCBS",
                "NDCLN",
                "NREAL",
                "NINTG",
                "NCHAR",
                "NTERM",
            ):
                continue  # These only say how a .raw file goes on.
            when = WHEN.get(field.name, {})
            before = read(version, noun, when) if when else plain
            try:
                after = read(version, noun, when | {(k, field.name): field.other})
            except InputError:
                after = None
            if after is None or after != before or astuple(after.inventory) != astuple(before.inventory):
                holds = not field.mark
            elif field.mark == "!":
                words = NOTICES.get(field.name.rstrip("0123456789")) or NOTICES[noun]
                holds = any(words in notice for notice in after.notices)
            else:
                holds = field.mark == "~" and after.notices == before.notices
            wrong += [(k, field.name)] * (not holds)
    assert wrong == []


def test_rawx_says_what_it_does_not_know(read):
    assert not any("not known" in notice for notice in read("rawx").notices)
    grid = read("rawx", edit=lambda text: text.replace('"wdg2rate1"', '"rate_a"').replace('"fixshunt"', '"shunts"'))
    assert sorted(notice for notice in grid.notices if "not known" in notice) == [
        "grid.rawx: fields that are not known are left out (rate_a in transformer)",
        "grid.rawx: tables that are not known are left out (shunts)",
    ]
