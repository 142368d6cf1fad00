"""Every container and state directory that a release wrote must open whole, for ever."""

import json
import subprocess
from pathlib import Path

import pytest

from tests.posix.trees import assert_same
from tests.releases.write import OPTIONS, facts, pattern
from tests.support.mounts import Mount

SAMPLES = sorted(Path(__file__).parent.glob("*.tar.xz"))
TAIL = pattern(270_000, 1)  # enough to make any file layered


@pytest.fixture(params=SAMPLES, ids=lambda sample: sample.name.removesuffix(".tar.xz"))
def expected(request, tmp_path):
    subprocess.run(["tar", "-xf", request.param, "--no-same-owner", "-C", tmp_path], check=True, timeout=60)
    return json.loads((tmp_path / "expected.json").read_text())


@pytest.fixture
def mount(tmp_path):
    unstarted = Mount(None, None, None, tmp_path, *OPTIONS)
    yield unstarted
    unstarted.close()


def test_there_is_a_sample():
    assert SAMPLES


def test_the_container_alone_shows_what_was_stored(expected, mount):
    mount.remount(cold=True)
    assert_same(facts(mount.path), expected["stored"])


def test_the_state_directory_shows_and_sends_its_unsent_work(expected, mount):
    mount.start()
    assert_same(facts(mount.path), expected["unsent"])
    mount.remount(cold=True)
    assert_same(facts(mount.path), expected["unsent"])


def test_the_state_directory_goes_on_in_the_layered_layout(expected, mount):
    mount.options += ["--layout", "layered"]
    top = mount.start().path
    assert_same(facts(top), expected["unsent"])
    files = [path for path in sorted(top.rglob("*")) if path.is_file() and not path.is_symlink()]
    contents = {path: path.read_bytes() for path in files}
    for path in {path.stat().st_ino: path for path in files}.values():
        with open(path, "ab") as file:
            file.write(TAIL)
    edited = facts(top)
    mount.remount(cold=True)
    assert_same(facts(top), edited)
    assert all(path.read_bytes() == data + TAIL for path, data in contents.items())
    assert json.loads(mount.run("info", top / "split", "--json").stdout)["layout"] == "layered"
