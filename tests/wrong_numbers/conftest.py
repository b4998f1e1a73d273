import pytest

from tests.wrong_numbers.places import Place


@pytest.fixture
def place(tmp_path):
    return Place(tmp_path)
