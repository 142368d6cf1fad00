"""The model on many seeds, and proof that it notices a broken engine. NEOFS_TEST_SEEDS=100-300 runs other seeds."""

import os

import pytest

from neofsfs.state import checksums
from neofsfs.state.journal import Journal
from neofsfs.sync.push.deletions import Deletions
from neofsfs.worker.deleting import Deleter
from tests.safety.ledger import OBJECT_LIMIT
from tests.safety.model import Model
from tests.support.machines import in_lab

pytestmark = pytest.mark.sandbox(nodes=4, max_object_size=OBJECT_LIMIT)
SEEDS = range(*map(int, os.environ.get("NEOFS_TEST_SEEDS", "0-4").split("-")))


@pytest.mark.parametrize("seed", SEEDS)
@in_lab
async def test_nothing_is_lost_and_all_mounts_converge(lab, seed):
    await Model(lab, seed, full_disks=seed % 4 == 3).run()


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
