"""Small steps that several tests of features take."""

import contextlib

import pytest

from neofsfs.client.client import Client
from neofsfs.vfs.errors import Refusal
from tests.support.mounts import wait_until
from tests.support.networks import localnet


@contextlib.contextmanager
def fails_with(number):
    with pytest.raises((OSError, Refusal)) as raised:
        yield
    assert raised.value.errno == number, raised.value


def epoch_of(network):
    with Client(network.settings()) as client:
        return client.network_info().epoch


def next_epoch(network):
    if network.is_real:
        localnet("epoch", network.directory)
    else:
        network.tick_epoch()


def status_once_online(mount):
    """A mount that has run before waits only five seconds for the network, and then starts without it."""
    return wait_until(lambda: (now := mount.status())["online"] and now)


def quietly(*progress):
    pass
