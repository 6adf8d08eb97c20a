import pytest


@pytest.fixture
def desk(on_each_database):
    """Every test here that takes a desk or a depot runs on both databases."""
    return on_each_database
