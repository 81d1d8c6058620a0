"""The `ccopf` command, run in this process and in a folder of its own."""

from types import SimpleNamespace

import pytest
from result_samples import pair

from ccopf_dsl import Result, write_network
from ccopf_dsl.cli import main


@pytest.fixture
def ccopf(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_network(pair(local=100), "pair.m")
    write_network(pair(), "weak.m")

    def run(command, *more):
        status = main([*command.split(), *more])
        out, err = capsys.readouterr()
        assert "Traceback" not in err
        assert "internal error" not in err
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def study_of(ccopf):
    return lambda flags, *more: Result.from_json(ccopf(f"check {flags} --json -", *more).out).study
