import pytest
from hypothesis import settings
from linearmodels.datasets import wage_panel

from helpers import wage_fit

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture
def wages():
    return wage_panel.load()


@pytest.fixture(scope="session")
def once():
    return wage_fit("once")


@pytest.fixture(scope="session")
def event():
    return wage_fit("event")


@pytest.fixture(scope="session")
def number():
    return wage_fit("number")
