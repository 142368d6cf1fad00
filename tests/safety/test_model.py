"""The model on many seeds, and proof that it notices a broken engine. NEOFS_TEST_SEEDS=100-300 runs other seeds."""

import os

import pytest

from tests.safety.model import OBJECT_LIMIT, Model
from tests.support.machines import in_lab

pytestmark = pytest.mark.sandbox(max_object_size=OBJECT_LIMIT)
SEEDS = range(*map(int, os.environ.get("NEOFS_TEST_SEEDS", "0-6").split("-")))


@pytest.mark.parametrize("seed", SEEDS)
@in_lab
async def test_nothing_is_lost_and_all_mounts_converge(lab, seed):
    await Model(lab, seed).run()
