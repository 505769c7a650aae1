"""What every test may take for granted."""

import signal

import pytest


def pytest_collection_modifyitems(items):
    """While test_bounds compiles an engine of its own, a second worker compiles the usual one."""
    items.sort(key=lambda item: item.path.name != "test_bounds.py")


@pytest.fixture(autouse=True)
def _ctrl_c_interrupts():
    """A shell starts a background job with SIGINT ignored, and its children would inherit that."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)
