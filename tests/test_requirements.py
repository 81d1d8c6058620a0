"""What pyproject.toml asks pip for, against the versions that are tested and the wheels that are published."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]


def versions(lines, operator):
    found = {}
    for requirement in map(Requirement, lines):
        if requirement.name != PROJECT["name"]:
            (version,) = (each.version for each in requirement.specifier if each.operator == operator)
            found[canonicalize_name(requirement.name)] = Version(version)
    return found


def pinned(file):
    return versions((line for line in (ROOT / file).read_text("utf-8").splitlines() if line[:1] not in "#"), "==")


def floors():
    return versions(PROJECT["dependencies"] + [line for name in EXTRAS if name != "dev" for line in EXTRAS[name]], ">=")


def test_the_lowest_versions_are_the_floors():
    assert pinned("constraints-lowest.txt") == floors()


def test_no_pinned_version_is_below_its_floor():
    pins = pinned("constraints.txt")
    assert [name for name, floor in floors().items() if pins.get(name, floor) < floor] == []


# From the list of files of cyipopt-wheels 1.7.0.dev0.
@pytest.mark.parametrize(
    ("implementation", "python", "system", "machine", "has_wheel"),
    [
        ("cpython", "3.11", "linux", "x86_64", True),
        ("cpython", "3.13", "linux", "aarch64", True),
        ("cpython", "3.12", "darwin", "arm64", True),
        ("cpython", "3.13", "win32", "AMD64", True),
        ("cpython", "3.14", "linux", "x86_64", False),
        ("cpython", "3.12", "linux", "ppc64le", False),
        ("cpython", "3.12", "darwin", "x86_64", False),
        ("cpython", "3.12", "win32", "ARM64", False),
        ("pypy", "3.11", "linux", "x86_64", False),
    ],
)
def test_all_asks_for_ipopt_only_where_it_has_a_wheel(implementation, python, system, machine, has_wheel):
    place = {
        "implementation_name": implementation,
        "python_version": python,
        "sys_platform": system,
        "platform_machine": machine,
    }
    asked = [each for each in map(Requirement, EXTRAS["all"]) if each.marker is None or each.marker.evaluate(place)]
    expected = set(EXTRAS) - {"all", "dev", "ipopt", "powsybl"} - (set() if has_wheel else {"ipopt-wheels"})
    assert {extra for each in asked for extra in each.extras} == expected
