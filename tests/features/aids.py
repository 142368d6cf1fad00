"""Small steps that several tests of features take."""

import contextlib

import pytest

from neofsfs.client.client import Client
from neofsfs.vfs.errors import Refusal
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


def quietly(*progress):
    pass
