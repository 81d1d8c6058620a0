"""Small PSS/E files, written section by section."""

SECTIONS = (
    "bus", "load", "fixed_shunt", "generator", "branch", "switching", "transformer", "area", "two_terminal", "vsc",
    "correction", "multi_terminal", "multi_section", "zone", "transfer", "owner", "facts", "switched_shunt", "gne",
    "induction",
)  # fmt: skip
NINE_RATINGS = "0," * 9


def raw(version=33, *, comments=True, leave_out=(), **sections):
    """A 230 kV source at bus 1 and a 115 kV bus 2, unless `sections` say otherwise."""
    sections = {"bus": "1,'ONE',230,3\n2,'TWO',115,1", "generator": "1,'1'"} | sections
    lines = [f"0, 100.0, {version}, 0, 0, 60.0 / header", "a title, with 'quotes", ""]
    if version >= 34 and "system" not in leave_out:
        lines += ["GENERAL, THRSHZ=0.0001", 'RATING, 1, "RATE1", "RATING SET 1"', "0 / END OF SYSTEM-WIDE DATA"]
    for name in SECTIONS:
        if name not in leave_out and (version >= 34 or name != "switching"):
            lines += filter(None, [sections.pop(name, "")])
            lines.append(f"0 / END OF {name.replace('_', ' ').upper()} DATA" if comments else "0")
    assert not sections
    return "\n".join([*lines, "Q", ""])


def full(version=33, **options):
    """The same network in the layout of each version, with something in most sections."""
    name, more = ("'',", NINE_RATINGS) if version >= 34 else ("", "")
    v35 = "0," if version == 35 else ""
    shunt_id = "'1'," if version == 35 else ""
    control = f"{more}0,0,{v35}1.1,0.9,1.1,0.9,33"
    return raw(
        version,
        bus="1,'O'HARE, A/B ',230,3,1,1,1,1.02,0\n2,'ÉCLUSE',230,2,1,1,1,1.01,-1\n"
        "3,'C',115,1\n4,'D',13.8,1\n5,'E',115,4",
        load="3,'1 ',1,1,1,40,10\n4,'1 ',1,1,1,5,1\n3,'2 ',0,1,1,99,99",
        fixed_shunt="3,'1',1,1,6",
        generator=f"1,'1 ',0,0,90,-90,1.02,0,{v35}100,0,1,0,0,1,1,100,200,10\n"
        f"2,'A ',20,0,40,-40,1.01,0,{v35}100,0,1,0,0,1,1,100,50,5\n"
        f"2,'B ',20,0,40,-40,1.01,0,{v35}100,0,1,0,0,1,0,100,50,5",
        branch=f"1,2,'1 ',0.01,0.1,0.02,{name}100,110,120,{more}0.001,0.002,0.003,0.004,1\n"
        f"1,-2,'BL',0.01,0.1,0.02,{name}0,0,0,{more}0,0,0,0,1\n"
        f"3,5,'1 ',0.01,0.1,0,{name}0,0,0,{more}0,0,0,0,0",
        transformer=f"2,3,0,'T1',1,1,1,0,0,2,'T',1\n0,0.1,100\n1.05,0,0,80,0,0,{control},7\n1,0\n"
        "1,3,4,'W',1,1,1,0,0,2,'',1\n0,0.2,100,0,0.3,100,0,0.4,100,1,0\n1,0,0\n1,0,0\n1,0,0",
        area="1,1,0,10,'AREA'",
        correction="7, 0.9,0.8,0, 1.1,1.2,0, 0,0,0" if version >= 34 else "7, 0.9,0.8, 1.1,1.2",
        switched_shunt=f"3,{shunt_id}1,0,1,1.05,0.95,0,{v35}100,'',4.0,{'1,' * bool(v35)}1,10",
        **options,
    )


STAR = raw(
    bus="\n".join(f"{k},'B{k}',230,{kind},1,1,{1 + k // 4}" for k, kind in enumerate([3, 2, 2, 1, 1], 1)),
    load="4,'1',1,1,1,300,30",
    generator="\n".join(
        f"{k},'1',100,0,999,-999,1,0,{mw},0,1,0,0,1,1,100,{mw},0" for k, mw in enumerate([900, 120, 100], 1)
    ),
    branch="\n".join(f"{ends},'1',0,0.02" for ends in ("1,4", "2,4", "3,4", "1,5", "5,4")),
    multi_section="1,4,'&1',1,5",
)
"""Three units around a load of 300 MW, with no losses, and a second line from bus 1 in two sections."""

ROP = """\
0 / costs
0 / voltage
0 / shunts
0 / loads
0 / load tables
1, 1, 1.0, 11
2, 'A ', 1.0, 12
0 / dispatch
11, 200, 10, 2.0, 2, 1, 5
12, 50, 5, 1.0, 1, 1, 5
0 / dispatch tables
0 / reserve
0 / capability
0 / reactance
5, LINEAR 5, 3
0, 0
100, 1000
200, 3000
0 / linear
0 / quadratic
5, 'POLY, 5', 7, 30, 0.1, 0, 0
0 / polynomial
0
"""
INL = "1, 1, 4.0, 200, 10, 3.0, 0.0\n2, 'A', 4.0, 50, 5, 1.0, 0.0\n0\n"
CON = """\
COM Outages
CONTINGENCY first
 OPEN BRANCH FROM BUS 2 TO BUS 1
END
contingency 'tower, north/south'  /* both circuits
 trip line from bus 1 to bus 2 ckt 'bl'
 Disconnect Branch From Bus 1 To Bus 2 Circuit 1 / again
 remove machine a from bus 2
end
CONTINGENCY A/B
 OPEN BRANCH FROM BUS 4 TO BUS 1 TO BUS 3 CKT W
END
END
"""

PLANNED = raw(
    bus="1,'NORTH GATE',230,3,1,1,1\n2,'TWELVE LETTR',230,2,1,2,2\n3,'TOWN',115,1,2,1,1\n4,'TOWN',230,1,2,2,1\n"
    "5,'TAP',230,1,2,2,1\n6,'IDLE',230,4,2,1,1\n7,'AUX',13.8,1,2,1,1",
    load="4,'A',1,2,1,40,10\n4,'B',1,2,1,40,10\n4,'C',0,2,1,7,1\n3,'1',1,2,1,10,2,0,0,2,-1",
    fixed_shunt="4,'1',1,0,6",
    generator="1,'1',50,0,99,-99,1,0,100,0,1,0,0,1,1,100,200,0\n2,'1',30,0,99,-99,1,0,100,0,1,0,0,1,1,100,90,0",
    branch="\n".join(
        f"{ends},0.01,0.1,0,200,0,0,0,0,0,0,{int(k < 6)}"
        for k, ends in enumerate(["1,2,1", "1,4,1", "1,4,2", "1,5,1", "5,4,1", "4,2,1", "2,4,T", "4,6,1"])
    ),
    transformer="1,3,7,'W',1,1,1,0,0,2,'',1\n0,0.2,100,0,0.3,100,0,0.4,100,1,0\n1,0,0\n1,0,0\n1,0,0",
    vsc="'LINK',1,0\n1,1,2,200,1.0\n3,2,2,5,1.0",
    multi_section="1,4,'&1',1,5",
    switched_shunt="4,1,0,1,1.05,0.95,0,100,'',4.0,3,4",
)
"""Branches 1 to 6 are closed, 7 and 8 open, and 9 to 11 a three-winding transformer."""
PLANNERS_CON = """\
/PSS(R)E 34
COM A planner's list
BUSNAMES
CONTINGENCY swap
 OPEN LINE FROM BUS 'NORTH GATE 230' TO BUS 4 CKT &1
 CLOSE LINE FROM BUS 2 TO BUS 4 CKT T
END
CONTINGENCY 'É load'
 REMOVE LOAD A FROM BUS 4
 INCREASE BUS 3 LOAD BY 10 PERCENT
 MOVE 5 MW LOAD FROM BUS 4 TO BUS 2
 REMOVE SWSHUNT FROM BUS 4
END
CONTINGENCY link
 BLOCK VSCDC LINK
END
SKIP
 1 TO 4 CKT 2
END
SINGLE BRANCH IN SUBSYSTEM 'WEST'
END
"""
SUB = """\
COM Subsystems
SUBSYSTEM 'WEST'
 AREA 1
END
SUBSYSTEM HIGH KVRANGE 200 240 END
SYSTEM LOW
 BUS 'AUX 13.8'
END
SUBSYSTEM JOINED
 JOIN 'A'
  AREAS 1 2
  ZONE 2
 END
END
END
"""
MON = """\
MONITOR BRANCHES IN SUBSYSTEM 'WEST'
MONITOR BRANCHES
 1 4 2
END
MONITOR INTERFACE 'TO TOWN' RATING 20 MW
 1 4 2
 FROM BUS 2 TO BUS 4 CKT 1
END
MONITOR VOLTAGE RANGE BUS 4 0.999 1.05
MONITOR VOLTAGE LIMIT BUS 1
MONITOR VOLTAGE DEVIATION AREA 2 0.05
END
"""
