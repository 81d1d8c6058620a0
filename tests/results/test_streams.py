"""Outputs that name an open stream add to it, wherever the shell has pointed it."""

import json
import subprocess
import sys

import pytest
from result_samples import pair

from ccopf_dsl import InputError, Study, write_network

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these names are Linux's")


@pytest.fixture
def shell(tmp_path):
    write_network(pair(), tmp_path / "pair.m")
    (tmp_path / "log").write_text("earlier\n")

    def run(line):
        command = ["sh", "-c", 'ccopf() { "$0" -m ccopf_dsl "$@"; }; ' + line, sys.executable]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        return done, (tmp_path / "log").read_text("utf-8")

    return run


def cost_in(log):
    return json.JSONDecoder().raw_decode(log, log.index("{"))[0]["cost"]


@pytest.mark.parametrize(
    "flags", ["/dev/stdout >> log", "/dev/stderr 2>> log", "/dev/fd/3 3>> log", "/proc/self/fd/1 >> log"]
)
def test_a_log_is_added_to(shell, flags):
    done, log = shell(f"ccopf solve pair.m --json {flags}")
    assert (done.returncode, log[:9]) == (0, "earlier\n{")
    assert cost_in(log) == pytest.approx(100 * 10)


def test_outputs_and_the_summary_follow_each_other_in_one_file(shell):
    done, log = shell("ccopf solve pair.m --json /dev/stdout --report /dev/stderr > log 2>&1")
    assert (done.returncode, cost_in(log)) == (0, pytest.approx(100 * 10))
    assert log.index('"cost"') < log.index("<html") < log.index("</html>") < log.rindex("secure: ")


@pytest.mark.parametrize(
    ("command", "link", "words"),
    [("solve pair.m --dispatch", "out.m", "mpc.bus"), ("export pair.m --to", "out.lp", "Subject To")],
)
def test_a_link_to_a_stream_is_that_stream(shell, command, link, words):
    done, log = shell(f"ln -s /dev/stdout {link}; ccopf {command} {link} >> log")
    assert (done.returncode, log[:8], words in log) == (0, "earlier\n", True)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("/dev/stdin < log", "nothing can be written"),
        ("/dev/fd/9 9>&-", "nothing can be written"),
        ("/dev/stdout >> pair.m", "overwrite the input"),
        ("/dev/stdout --report log >> log", "overwrite the other output"),
    ],
)
def test_a_stream_that_cannot_take_the_output_is_refused(shell, flags, words):
    done, log = shell(f"ccopf solve pair.m --json {flags}")
    assert (done.returncode, log) == (2, "earlier\n")
    assert words in done.stderr


def test_a_result_is_saved_to_a_descriptor_only_if_that_is_open_for_writing(tmp_path):
    result, log = Study(pair()).solve(), tmp_path / "log"
    log.write_text("earlier\n")
    with log.open() as stream, pytest.raises(InputError, match="cannot be written"):
        result.save(f"/dev/fd/{stream.fileno()}")
    with log.open("a") as stream:
        result.save(f"/proc/thread-self/fd/{stream.fileno()}")
    assert log.read_text("utf-8") == "earlier\n" + result.to_json()
