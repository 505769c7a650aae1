import pytest
from fitting.conftest import run  # noqa: F401

from mcq_gym.staffing import staff


@pytest.fixture(autouse=True)
def fewer_customers(monkeypatch, request):
    customers = 2e5 if request.path.stem == "test_erlang" else 6e4
    monkeypatch.setattr(staff, "_FEWEST_CUSTOMERS", customers)
    monkeypatch.setattr(staff, "_MOST_CUSTOMERS", customers)
