"""A three-bus network, with each record as the manual of each PSS/E version lays it out."""

NINE = ",0" * 9


def by_version(version, *, stated=True, rating_sets="", switching=""):
    def since(first, text, before=""):
        return text if version >= first else before

    def bus(number, name, kv, kind, load, shunt, vm, va):
        modern = since(31, f"2,3,1,{vm},{va}", f"0.0,{shunt},2,3,{vm},{va},1")
        oldest = f"{number},{kind},{load},0.0,{shunt},2,{vm},{va},'{name}',{kv},3"
        return since(24, f"{number},'{name}',{kv},{kind},{modern}", oldest)

    node, more, name = since(35, "0,"), since(34, NINE), since(34, "'',")
    buses = [
        bus(1, "A", 230, 3, "0.0,0.0", 0.0, 1.02, 0.0),
        bus(2, "B", 230, 1, "30.0,10.0", 5.0, 1.01, -2.0),
        bus(3, "C", 20, 2, "0.0,0.0", 0.0, 0.98, -1.0),
    ]
    machines = [
        f"1,'1',0,0,90,-90,1.02,0,{node}100.0,0,1,0,0,1.0,1,100,200,10",
        f"3,'1',20,0,40,-40,1.01,2,{node}100.0,0,1,0,0,1.0,1,60,50,5",
    ]
    lines = [f"1,2,'1',0.01,0.1,0.02,{name}100,110,120{more},{since(28, '', '0,0,')}0,0,0,0.004,1"]
    lines += since(28, [], ["2,3,'1',0,0.08,0,80,0,0,1.05,0,0,0,0,0,1"])
    winding = f"1.05,0,0,80,0,0{more},1,2,{node}1.1,0.9,1.05,0.95,17,0"
    transformer = since(
        28, f"2,3,0,'1',1,1,1,0,0,2,'',1\n0,0.08,100\n{winding}\n1,0", "2,3,'1',2,1.1,0.9,1.05,0.95,0.0125"
    )
    ident, device, label = since(35, "'1',"), since(29, "'',"), since(36, "'',")
    shunt = (
        f"2,{ident}1,{since(32, '0,1,')}1.05,0.95,0,{node}{since(30, '100,')}{device}4.0,{label}{since(35, '1,')}2,4.0"
    )
    sections = [
        *since(34, ["GENERAL, THRSHZ=0.0001"], []),
        "\n".join(buses),
        *since(24, ["2,'1',1,1,1,30,10"], []),
        *since(31, ["2,'1',1,0,5"], []),
        *since(36, [""], []),
        "\n".join(machines),
        *since(36, [rating_sets], []),
        "\n".join(lines),
        *since(34, [switching], []),
        transformer,
        *[""] * since(29, 3, 2),
        *since(31, [], [shunt]),
        *[""] * 7,
        *since(31, [shunt], []),
    ]
    body = "".join(f"{section}\n0\n".lstrip() for section in sections)
    return f"0, 100.0{f', {version}' * stated}\nthree buses\n\n{body}Q\n"


def _table(fields, *rows):
    return {"fields": fields.split(), "data": list(rows)}


RAWX = {
    "network": {
        "caseid": {"fields": ["ic", "sbase", "rev", "title1"], "data": [0, 100.0, 35, "three buses"]},
        "bus": _table(
            "ibus name baskv ide area zone vm va",
            [1, "A", 230, 3, 2, 3, 1.02, 0],
            [2, "B ", 230, 1, 2, 3, 1.01, -2],
            [3, "C", 20, 2, 2, 3, 0.98, -1],
        ),
        "load": _table("ibus loadid stat pl ql", [2, "1", 1, 30, 10]),
        "fixshunt": _table("ibus shntid bl", [2, "1", 5]),
        "generator": _table(
            "ibus machid pg qt qb vs pt pb ireg rmpct",
            [1, "1", 0, 90, -90, 1.02, 200, 10],
            [3, "1", 20, 40, -40, 1.01, 50, 5, 2, 60],
        ),
        "acline": _table(
            "ibus jbus ckt rpu xpu bpu rate1 rate2 rate3 bj", [1, 2, "1", 0.01, 0.1, 0.02, 100, 110, 120, 0.004]
        ),
        "transformer": _table(
            "ibus jbus kbus x1_2 windv1 wdg1rate1 cod1 rma1 rmi1 ntp1", [2, 3, 0, 0.08, 1.05, 80, 1, 1.1, 0.9, 17]
        ),
        "swshunt": _table("ibus shntid modsw binit s1 n1 b1", [2, "1", 1, 4, 1, 2, 4]),
    }
}
