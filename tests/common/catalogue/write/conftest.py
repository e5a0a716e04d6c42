import pytest

from amicus.admin import load
from tests.support.admin import Library
from tests.support.postgres import data_directory


@pytest.fixture
def library(tmp_path):
    return Library(tmp_path)


@pytest.fixture(params=["sqlite", "postgres"])
def either_library(request, library):
    """A library on each store."""
    if request.param == "postgres":
        data_directory(library.data, request.getfixturevalue("postgres").new_database())
    return library


@pytest.fixture(params=["one batch", "a batch each", "a commit each"])
def any_batching(request, monkeypatch):
    if request.param != "one batch":
        monkeypatch.setattr(load, "BATCH_SIZE", 1)
    if request.param == "a commit each":
        monkeypatch.setattr(load, "MAX_CHANGES_PER_COMMIT", 1)
