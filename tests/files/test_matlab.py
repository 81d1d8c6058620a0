"""The arithmetic subset of .m files. Expected values are those that GNU Octave prints."""

import numpy as np
import pytest
from case_texts import SMALL, case_findings, read_case

from ccopf_dsl.files.matlab.program import run
from ccopf_dsl.files.matpower.columns import LIBRARY

VALUES = [
    ("x = [50/3 -50/3]", [[50 / 3, -50 / 3]]),
    ("x = [1 - 2, 1-2, 1 -2, 1 + 2 +3]", [[-1, -1, 1, -2, 3, 3]]),
    ("x = [-2^2 2^-1 2^3^2 (1 -2)]", [[-4, 0.5, 64, -1]]),
    ("x = [1e3 1d-1 .5 5. -Inf NaN]", [[1000, 0.1, 0.5, 5, -np.inf, np.nan]]),
    ("x = [1, 2, ... more\n 3 % no semicolon\n\n 4 5 6,;]", [[1, 2, 3], [4, 5, 6]]),
    ("x = [1 2\n%{\n3 4\n%{\n%}\n5 6\n%}\n7 8]", [[1, 2], [7, 8]]),
    ("a = 2; x = [a (3) a' 1./a]", [[2, 3, 2, 0.5]]),
    ("x = [1 2; 3 4]; x(end, :) = x(1, [2 1]) .* [10 100]", [[1, 2], [20, 100]]),
    ("x = [1 2; 3 4]; x(end + 1, :) = [5 6]; x(1, :) = []", [[3, 4], [5, 6]]),
    ("x = [1 2; 3 4]; x(x(:, 1) > 2, 2) = 0", [[1, 2], [3, 0]]),
    ("x = [1 2; 3 4]; y = x; y(1, 1) = 9; x = [x; y(3) y(1)]", [[1, 2], [3, 4], [2, 9]]),
    ("x = (10:-4:1)'", [[10], [6], [2]]),
    ("x = ones(2, 1) * [3 4] + size([1 2 3], 2)", [[6, 7], [6, 7]]),
    ("x = [round(2.5) max([1 5 2]) sum([1; 2]) sin(acos(0.6))]", [[3, 5, 3, 0.8]]),
    ("x = find(isinf([1 Inf 2 Inf]) & [1 1 1 0])", [[2]]),
    ("if 0\n x = 1;\nelseif 2 > 1 && ~0\n x = 2;\nelse\n x = 3;\nend", [[2]]),
    ("x = 1; return; x = 2", [[1]]),
    ("[a,b,c,d,e,f,g,h,i,j,k,l] = idx_brch; x = l", [[14]]),
    ("[~,~,~,~,~,~,~,~,~,~,k] = idx_gen(); x = k", [[22]]),
    ("define_constants; c = idx_dcline; x = [ANGMIN APF c.LOSS1 CT_TBRCH]", [[12, 21, 17, 3]]),
]


@pytest.mark.parametrize(("program", "expected"), VALUES)
def test_arithmetic(program, expected):
    outcome = run(program, LIBRARY)
    assert not outcome.refusals
    np.testing.assert_allclose(outcome.variables["x"], np.array(expected, float), rtol=1e-15, strict=True)


@pytest.mark.parametrize(
    "statement",
    [
        "system('touch pwned');",
        "!touch pwned",
        "eval('mpc.baseMVA = 1')",
        "x = eval('1');",
        "mpc = scale_load(2, mpc);",
        "mpc.baseMVA += 1;",
        "for k = 1:3\n mpc.bus(k, 3) = 0;\nend",
        "if 0, disp('never'); end",
        "if 1\n x = 1;",
        "x = [1 2; 3 4] * [1 2; 3 4];",
        "x = mpc.bus(4, 1);",
        "x = [1,,2];",
        "x = [1.2.3];",
        "x = 'open",
        "x = [1 2",
        "%{\nx = 1;",
        "function y = other",
    ],
)
def test_other_statements_are_refused_with_their_line(tmp_path, statement):
    assert case_findings(tmp_path, SMALL + statement)[0].startswith("grid.m, line 23: ")


@pytest.mark.parametrize(
    "statement",
    [
        "x = 1:1e12;",
        "x = [" + "1;" * 3_000_001 + "]",
        "x = zeros(1e9);",
        "x = (1:1e5)' + (1:1e5);",
        "mpc.bus(2e7, 2e7) = 1;",
        "x = " + "(" * 5000 + "1" + ")" * 5000,
        "x = " + "-" * 5000 + "1",
        "if 1 " * 5000,
        "x = 'ab';" + "x = [x x];" * 60,
        "x = 1;" + "x = {x};" * 5000,
        "x.a = 1;" + "x.b = x;" * 5000,
    ],
    ids=lambda statement: statement[:20],
)
def test_limits(tmp_path, statement):
    assert "limit of" in case_findings(tmp_path, SMALL + statement)[-1]


def test_a_table_that_is_wrong_throughout_is_not_read_to_its_end(tmp_path):
    for statement in ("mpc.bus = repmat(mpc.bus, 2000, 1);", "mpc.bus = 7 * ones(2000, 13);"):
        found = case_findings(tmp_path, SMALL + statement)
        assert len(found) == 1001 and "stopped after 1000 findings" in found[-1]


def test_a_long_sum_is_not_deep(tmp_path):
    assert read_case(tmp_path, SMALL + "mpc.baseMVA = " + "+".join("1" * 3000)).base_mva == 3000


def test_long_tables_keep_their_lines(tmp_path):
    rows = [f"{id} 1 0 0 0 0 1 1 0 230 1 1.1 0.9;" for id in range(100, 160)]
    rows[20], rows[45] = "% a remark", rows[45].replace("1.1", "0.5")
    (finding,) = case_findings(tmp_path, SMALL.replace("mpc.bus = [", "\n".join(["mpc.bus = [", *rows])))
    assert finding.startswith("grid.m, line 50: bus 145 has vm_min 0.9 above")
