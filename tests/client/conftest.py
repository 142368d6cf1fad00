import pytest

from tests.support.clients import Session


@pytest.fixture
def connect():
    """connect(network, container_id, **settings) gives a Session that is closed after the test."""
    sessions = []

    def open_session(network, container_id, **settings):
        sessions.append(Session(network, container_id, **settings))
        return sessions[-1]

    yield open_session
    for session in sessions:
        session.client.close()
