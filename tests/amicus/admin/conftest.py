import pytest

from tests.support.admin import Library


@pytest.fixture
def library(tmp_path):
    return Library(tmp_path)
