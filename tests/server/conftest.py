import pytest

import openai_mock


@pytest.fixture(scope="module")
def mock():
    """An upstream with OpenAI's API. It lasts for a whole file, as do the services in front of it."""
    with openai_mock.running() as running:
        yield running


@pytest.fixture
def fresh_mock(mock):
    """The upstream with no calls noted and its usual answer. Any call that the test holds up is let go afterwards."""
    openai_mock.reset(mock)
    yield mock
    mock.go.set()
