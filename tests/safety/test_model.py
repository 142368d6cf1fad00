"""The model on many seeds, and proof that it notices a broken engine. NEOFS_TEST_SEEDS=100-300 runs other seeds."""

import itertools
import os

import pytest

from neofsfs.state import checksums
from neofsfs.state.journal import Journal
from neofsfs.sync.push import layering, merging, streaming
from neofsfs.sync.push.deletions import Deletions
from neofsfs.worker.deleting import Deleter
from tests.safety.ledger import OBJECT_LIMIT
from tests.safety.model import Model
from tests.support.machines import in_lab

pytestmark = pytest.mark.sandbox(nodes=4, max_object_size=OBJECT_LIMIT)


LAYOUTS = {"plain": ("plain", "plain"), "layered": ("layered", "layered"), "mixed": ("layered", "plain")}
RUNS = [*itertools.product(range(4), ["plain"]), (1, "layered"), (2, "layered"), (3, "mixed")]
if seeds := os.environ.get("NEOFS_TEST_SEEDS"):
    RUNS = list(itertools.product(range(*map(int, seeds.split("-"))), LAYOUTS))


@pytest.fixture(autouse=True)
def layer_small_files(monkeypatch):
    monkeypatch.setattr(layering, "PLAIN_MAX", 50)


def shrink_limits(monkeypatch):
    """So that small files are merged, fill their logs, and are sent while they are written."""
    for module, limits in {
        merging: {"_SMALL_LAYERS_MAX": 2, "_SMALL_LAYERS_LEFT": 1, "_EXTENTS_MIN": 4},
        layering: {"LOG_LENGTH_MAX": 3, "QUIET_AFTER": 0.3},
        streaming: {"STEP": OBJECT_LIMIT, "BLOCK": 1024, "_REORDERING": 0},
    }.items():
        for name, value in limits.items():
            monkeypatch.setattr(module, name, value)


@pytest.mark.parametrize(("seed", "layouts"), RUNS)
@in_lab
async def test_nothing_is_lost_and_all_mounts_converge(lab, monkeypatch, seed, layouts):
    if seed % 2:
        shrink_limits(monkeypatch)
    await Model(lab, seed, LAYOUTS[layouts], full_disks=seed % 4 == 3).run()


@pytest.mark.parametrize(
    ("broken", "method", "stand_in", "troubles", "complaint"),
    [
        (
            Deletions,
            "_waits_for_holder",
            lambda *_: False,
            ["stall", "power cut"],
            "lost|without evidence|private directory changed",
        ),
        (
            Journal,
            "all",
            lambda _: [],
            ["crash in a request"],
            "disagree|resurrected|leftover|private directory changed|belong to no file",
        ),
        (checksums, "_checksum", lambda _: checksums._OF_ZEROS, ["damaged spool", "damaged cache"], "wrong bytes"),
        (Deleter, "_check", lambda *_: None, ["misled visitor"], "deleted without evidence|lost"),
    ],
    ids=["put before delete", "journal", "checksums", "deletion gate"],
)
@in_lab
async def test_model_fails_when_a_safeguard_is_broken(lab, monkeypatch, broken, method, stand_in, troubles, complaint):
    monkeypatch.setattr(broken, method, stand_in)
    with pytest.raises(AssertionError, match=complaint):
        await Model(lab, seed=1, only=troubles).run(rounds=40)
