import pytest
from fitting.conftest import run  # noqa: F401

from mcq_gym.staffing import staff


@pytest.fixture(autouse=True)
def fewer_customers(monkeypatch):
    monkeypatch.setattr(staff, "_FEWEST_CUSTOMERS", 2e5)
    monkeypatch.setattr(staff, "_MOST_CUSTOMERS", 2e5)
