"""What pyproject.toml declares, and the lock that follows from it."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_a_numpy_that_damages_runs_is_ruled_out():
    """Before 2.2, `savez` stores its `allow_pickle` argument as one more array."""
    (numpy,) = (x for x in map(Requirement, PROJECT["dependencies"]) if x.name == "numpy")
    assert "2.1.3" not in numpy.specifier and "2.2.0" in numpy.specifier


def test_the_lock_pins_all_that_the_tests_need():
    extras = PROJECT["optional-dependencies"]
    own, *tools = map(Requirement, extras["dev"])
    declared = [*PROJECT["dependencies"], *(x for name in own.extras for x in extras[name])]
    pins = [Requirement(x) for x in (ROOT / "requirements.lock").read_text().splitlines()]
    for wanted in (*map(Requirement, declared), *tools):
        name = canonicalize_name(wanted.name)
        versions = [next(iter(pin.specifier)).version for pin in pins if pin.name == name]
        assert versions and all(version in wanted.specifier for version in versions), wanted
