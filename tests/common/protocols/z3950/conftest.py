from contextlib import ExitStack, closing

import pytest

from common.protocols.z3950.target.explain import ExplainedBackend
from tests.common.protocols.z3950.wire import Wire, init
from tests.support.backend import MemoryBackend, serving


@pytest.fixture
def backend():
    return MemoryBackend()


@pytest.fixture
def served(backend):
    with serving(ExplainedBackend(backend, "Test library")) as served:
        yield served


@pytest.fixture
def dial(served):
    """Opens a connection that has sent nothing."""
    with ExitStack() as stack:
        yield lambda: stack.enter_context(closing(Wire(served.port)))


@pytest.fixture
def connect(dial):
    """Opens a connection whose Init, with these fields, was accepted."""

    def connect(**fields):
        wire = dial()
        assert wire.ask(init(**fields))["result"]
        return wire

    return connect
