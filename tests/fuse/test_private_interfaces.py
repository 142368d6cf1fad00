"""The shortcuts that rest on pyfuse3's insides are on, and the log says so when they cannot be."""

import ctypes
import gc
from types import SimpleNamespace

import pyfuse3
import pytest
import trio

from neofsfs.fuse import libfuse as libfuse_module
from neofsfs.fuse import pacing
from neofsfs.fuse.libfuse import Libfuse
from neofsfs.fuse.readdir_cache import ReaddirCache
from tests.support.mounts import Mount


def test_the_installed_pyfuse3_needs_no_fallback(sandbox, tmp_path):
    container = sandbox.create_container()
    with Mount(sandbox.endpoints, sandbox.key_file, container, tmp_path, "--log-level", "debug") as mount:
        for _ in range(2):
            assert not list(mount.path.iterdir())
        assert "Requests are taken in bursts" in mount.log()
        assert "libfuse passes on fallocate" in mount.log()
        assert "pyfuse3 has an unknown" not in mount.log() and "will not cache directories" not in mount.log()


def test_an_unknown_event_loop_is_left_alone(monkeypatch, caplog):
    monkeypatch.setattr(pyfuse3, "trio", trio)
    monkeypatch.delattr(pyfuse3, "_wait_fuse_readable")
    pacing.install()
    assert pyfuse3.trio is trio
    assert "unknown event loop" in caplog.text


def test_a_missing_opendir_handler_is_logged(monkeypatch, caplog):
    monkeypatch.delattr(pyfuse3, "fuse_opendir_async")
    ReaddirCache().allow(1, keep=True)
    assert "will not cache directories" in caplog.text


@pytest.mark.parametrize("fields", [(), (1, 8), (1, "itself")])
def test_a_request_that_leads_to_no_session_is_left_alone(monkeypatch, caplog, fields):
    class OtherRequest:
        __slots__ = ("a", "b")

    request, memory = OtherRequest(), (ctypes.c_uint64 * 64)()
    memory[0] = ctypes.addressof(memory)
    words, before = (ctypes.c_uint64 * 2).from_address(id(request) + object.__basicsize__), bytes(memory)
    monkeypatch.setattr(libfuse_module, "pyfuse3", SimpleNamespace(fuse_getattr_async=id, __file__=pyfuse3.__file__))
    (libfuse := Libfuse()).install(None, None)
    gc.disable()  # it would follow the false pointers
    words[: len(fields)] = [memory[0] if field == "itself" else field for field in fields]
    try:
        assert libfuse_module.pyfuse3.fuse_getattr_async(request) == id(request)
    finally:
        words[:] = [0, 0]
        gc.enable()
    assert (bytes(memory), libfuse.caller(libfuse.request.get())) == (before, 0)
    assert "There will be no fallocate" in caplog.text


def test_a_request_of_another_layout_is_never_written_to(monkeypatch, caplog):
    class OtherRequest:
        __slots__ = ("a", "b", "c", "d", "e")

    async def opendir(_request):
        cache.allow(7, keep=True)

    monkeypatch.setattr(pyfuse3, "fuse_opendir_async", opendir)
    cache, request = ReaddirCache(), OtherRequest()
    for _ in range(3):
        trio.run(pyfuse3.fuse_opendir_async, request)
    assert ctypes.string_at(id(request) + object.__basicsize__, 40) == bytes(40)
    assert caplog.text.count("lays out its requests differently") == 1
