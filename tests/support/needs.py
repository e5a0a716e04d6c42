"""What tests need from outside the project. Missing, it is a skip; under CI, a failure."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHARED = Path(os.environ.get("AMICUS_SHARED", ROOT.parent / "shared"))


# `make quick` sets this.
QUICK = os.environ.get("AMICUS_QUICK_TESTS") == "1"


def slow(what):
    """Skip the current test in a quick run, because it needs something that takes seconds."""
    if QUICK:
        pytest.skip(f"a quick run leaves out {what}")


def missing(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def program(name):
    slow("outside programs")
    return shutil.which(name) or missing(f"{name} is not installed")


def shared(relative):
    slow("the corpus")
    path = SHARED / relative
    return path if path.exists() else missing(f"the shared data has no {relative}")
