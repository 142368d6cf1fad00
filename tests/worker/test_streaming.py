"""Whole blocks of a large object go to the file as they arrive, and only right ones do."""

import os
from pathlib import Path

import pytest

from neofsfs.client import errors
from neofsfs.client.read.reading import Reader
from neofsfs.worker.jobs import Fetch
from neofsfs.worker.local_files import fetch
from tests.support.clients import DATA, Session

pytestmark = pytest.mark.sandbox(max_object_size=8 << 20)

START, LENGTH = 1 << 20, 2 << 20


@pytest.fixture
def job(bucket):
    session = Session(bucket.sandbox, bucket.id)
    with session.client:
        return Fetch(session.put(DATA), len(DATA), START, LENGTH, str(bucket.directory / "run"), foreign=False)


def holders(bucket):
    (stored,) = bucket.sandbox.live_objects(bucket.id)
    return list(stored.nodes)


@pytest.mark.parametrize("holder", [0, 1])
@pytest.mark.parametrize("fault", ["none", "damaged", "short", "surplus", "hung"])
def test_the_other_holder_makes_up_for_a_faulty_one(bucket, job, monkeypatch, fault, holder):
    monkeypatch.delattr(Reader, "runs")
    node, faults = holders(bucket)[holder], bucket.sandbox.faults
    if fault == "damaged":
        faults.flip_byte(job.id, node=node, offset=START + LENGTH // 2)
    elif fault == "hung":
        faults.hang(node=node, kind="get")
    elif fault != "none":
        faults.garble(fault, node=node)
    assert fetch(bucket.container, job)[:4] == (START, LENGTH, None, True)
    assert Path(job.file).read_bytes() == DATA[START : START + LENGTH]


def test_no_file_is_left_when_every_copy_is_damaged(bucket, job):
    bucket.sandbox.faults.flip_byte(job.id, offset=START + LENGTH - 1)
    with pytest.raises(errors.Corrupt):
        fetch(bucket.container, job)
    assert not os.path.exists(job.file)


def test_a_write_that_falls_short_does_not_count(bucket, job, monkeypatch):
    pwrite = os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda descriptor, data, offset: pwrite(descriptor, data[:-1], offset))
    assert fetch(bucket.container, job)[:4] == (START, LENGTH, None, True)
    assert Path(job.file).read_bytes() == DATA[START : START + LENGTH]
