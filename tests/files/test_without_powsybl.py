"""European files where the optional pypowsybl is not installed. check_powsybl_files.py reads them."""

import sys

import pytest

from ccopf_dsl.cli import main


@pytest.mark.parametrize(("file", "case"), [("grid.uct", "grid.uct"), ("model_EQ.xml", ".")])
def test_the_message_says_what_to_install(tmp_path, monkeypatch, capsys, file, case):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    (tmp_path / file).write_text("x")
    assert main(["check", str(tmp_path / case)]) == 2
    assert 'pip install ".[powsybl]"' in capsys.readouterr().err
