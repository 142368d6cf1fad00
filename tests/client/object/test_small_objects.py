"""The cheap ways in which small objects travel give the same bytes and the same errors as the usual ones."""

import threading

import pytest

from neofsfs.client import errors
from neofsfs.client.base.threads import cancelled_by
from neofsfs.client.rpc import short_streams
from neofsfs.client.rpc.channels import Channels
from neofsfs.client.rpc.endpoints import parse_endpoint
from tests.support.clients import DATA, named

FILES = [DATA[number : 2 * number] for number in (1, 100, 4096, 200_000)]


def store_files(session):
    return {session.put(content, named(str(len(content)))): content for content in FILES}


def sizes_of(files):
    return {object_id: len(content) for object_id, content in files.items()}


@pytest.mark.usefixtures("patient")
def test_a_batch_costs_one_request_for_each_object(network, connect):
    container_id = network.create_container("REP 2")
    files, reader = store_files(connect(network, container_id)), connect(network, container_id)
    assert reader.container.try_reading(sizes_of(files)) == files
    assert reader.client.statistics().requests["get"] == len(files)


@pytest.mark.usefixtures("patient")
def test_a_batch_leaves_out_what_is_damaged_gone_split_or_of_another_size(sandbox, connect):
    container_id = sandbox.create_container("REP 2")
    writer = connect(sandbox, container_id)
    files = store_files(writer)
    good, damaged, gone, misdescribed = files
    writer.container.delete(gone)
    sizes = sizes_of(files) | {misdescribed: 300_000, writer.put(DATA[:1_500_000]): 1_500_000}
    with sandbox.faults.flip_byte(damaged):
        assert connect(sandbox, container_id).container.try_reading(sizes) == {good: files[good]}


@pytest.mark.usefixtures("patient")
def test_a_batch_of_erasure_coded_objects_costs_one_request_for_each(network, connect):
    container_id = network.create_container("EC 2/1")
    writer, reader = connect(network, container_id), connect(network, container_id)
    files = {writer.put(DATA[:size], named(str(size))): DATA[:size] for size in (101, 4096, 200_001)}
    assert reader.container.try_reading(sizes_of(files)) == files
    assert reader.client.statistics().requests["get"] == len(files)
    assert reader.container.try_reading({key: size - 1 for key, size in sizes_of(files).items()}) == {}


def test_a_batch_does_not_wait_for_a_node_that_holds_it_up(sandbox, connect):
    container_id = sandbox.create_container("REP 2")
    files, reader = store_files(connect(sandbox, container_id)), connect(sandbox, container_id, timeout=1000)
    with sandbox.faults.hang(kind="get"):
        assert reader.container.try_reading(sizes_of(files)) == {}
    assert {key: reader.read(key, len(content)) for key, content in files.items()} == files


@pytest.mark.parametrize("is_supported", [True, False])
def test_small_puts_work_whether_or_not_grpc_allows_the_cheap_way(network, connect, monkeypatch, caplog, is_supported):
    short_streams._warn_once.cache_clear()
    started, start = [], short_streams.start
    monkeypatch.setattr(short_streams, "start", lambda *arguments: started.append(start(*arguments)) or started[-1])
    if not is_supported:
        monkeypatch.setattr(short_streams, "cygrpc", None)
    session = connect(network, network.create_container("REP 2"))
    files = store_files(session)
    assert {key: session.read(key, len(content)) for key, content in files.items()} == files
    assert {stream is not None for stream in started} == {is_supported}
    assert caplog.text.count("slower path") == (0 if is_supported else 1)


def test_replies_are_read_on_the_calling_thread(sandbox):
    """gRPC ignores this experimental option in silence if it no longer knows it."""
    with Channels(None).open(parse_endpoint(sandbox.endpoints[0])) as channel:
        assert "SingleThreaded" in type(channel.unary_stream("/any/Method")).__name__


def test_a_small_put_that_hangs_can_be_cancelled(sandbox, connect):
    session, cancelled = connect(sandbox, sandbox.create_container("REP 2"), timeout=1000), threading.Event()
    with (
        sandbox.faults.hook(lambda _: cancelled.set(), kind="put"),
        sandbox.faults.hang(kind="put"),
        pytest.raises(errors.Cancelled),
        cancelled_by(cancelled),
    ):
        session.put(b"small")
