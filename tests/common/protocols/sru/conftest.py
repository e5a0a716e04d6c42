import pytest

from tests.common.protocols.sru.stub_backend import serving


@pytest.fixture
def site():
    with serving() as site:
        yield site


@pytest.fixture(scope="module")
def shared_site():
    """For tests that change nothing."""
    with serving() as site:
        yield site
