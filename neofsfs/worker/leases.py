"""Stores a lease record and then searches for the others, so that of two mounts at least one sees the other."""

import math
import os

from neofsfs.client.container import Container
from neofsfs.client.errors import Corrupt, Incomplete
from neofsfs.client.ids import encode_id
from neofsfs.client.model import ROOT, BytesSource, Filter, NetworkInfo
from neofsfs.format import attributes
from neofsfs.format.lease import SLOTS, Record, Stage, parse_record, record_header
from neofsfs.worker.jobs import Announce


def announce(container: Container, network: NetworkInfo, job: Announce) -> list[Record]:
    last_epoch = network.epoch + 2 + math.ceil(job.kept_for / network.epoch_seconds)  # ours may be one behind
    expiring = [(attributes.NONCE, os.urandom(16).hex()), (attributes.EXPIRATION, str(last_epoch))]
    own = container.put([*record_header(job.record), *expiring], BytesSource(b""), epoch=network.epoch)
    if job.record.stage is Stage.RELEASED:
        return []
    page = container.search_all([Filter(attributes.LEASE, "ge", str(job.since)), ROOT], SLOTS)
    records = {key: record for key, values in page.rows if (record := parse_record(values))}
    # Nodes can leave rows out and still report success. Without our own, the others may be missing too.
    serials = [record.serial for record in records.values() if record.mount == job.record.mount]
    if not page.complete or own not in records or max(serials, default=None) != job.record.serial:
        raise Incomplete("the search for other mounts' leases was incomplete")
    others = {key: record for key, record in records.items() if record.mount != job.record.mount}
    for key, record in others.items():
        if record.stage is Stage.RELEASED:  # it voids a claim, so a row is not enough
            signed = container.head(key).attributes
            if parse_record([signed.get(slot, "") for slot in SLOTS]) != record:
                raise Corrupt(f"a search misreports the lease record {encode_id(key)}")
    return list(others.values())
