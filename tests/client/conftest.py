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


@pytest.fixture
def patient(monkeypatch):
    """A busy test machine must not make a batch give up, or a read turn to a second holder."""
    monkeypatch.setattr("neofsfs.client.object.race._LEAST_DELAY", 30)
