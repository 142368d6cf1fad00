"""Key slots: small objects, each with the container's key in an age file.

Any writer can plant one, so a slot counts only if the key in it has the container's fingerprint.
"""

import os
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from neofsfs.client.errors import NeoFSError
from neofsfs.client.ids import encode_id
from neofsfs.client.model import ROOT, BytesSource, Filter
from neofsfs.encryption import age
from neofsfs.encryption.keys import ContainerKey
from neofsfs.errors import UserError

if TYPE_CHECKING:
    from neofsfs.client.container import Container

SLOT = "Posix-Key-Slot"
HOLDER = "Posix-Key-For"
PASSPHRASES_MAX = 8  # each costs a second to try

_READERS = 8
_OWNER = "$Object:ownerID"
_SIZES = {str(size) for size in range(1, 1024)}  # ours have under 300 bytes


class Slot(NamedTuple):
    id: bytes
    holder: str  # as its writer says
    writer: str
    timestamp: int
    sealed: bytes  # empty if it cannot be read


def find(container: "Container", owner: str) -> tuple[list[Slot], bool]:
    """Returns the slots, the owner's first and then by age, and whether the nodes showed them all.

    It reads one page of the owner's and one of other writers', who therefore cannot crowd the owner's out.
    """
    columns = [SLOT, HOLDER, _OWNER, "Timestamp", "$Object:payloadLength"]
    writers = Filter(_OWNER, "eq", owner), Filter(_OWNER, "ne", owner)
    pages = [container.search([Filter(SLOT, "eq", "1"), writer, ROOT], columns) for writer in writers]
    rows = dict(row for page in pages for row in page.rows)
    failures: list[NeoFSError] = []

    def read(id: bytes) -> Slot:
        _, holder, writer, timestamp, size = rows[id]
        sealed = b""
        try:
            if size in _SIZES and sum(failure.retryable for failure in failures) < _READERS:  # or else it is an outage
                sealed = container.read(id, int(size), 0, int(size))
        except NeoFSError as error:
            failures.append(error)
        return Slot(id, holder, writer, int(timestamp[:11]) if timestamp.isdecimal() else 0, sealed)

    with ThreadPoolExecutor(_READERS) as pool:
        slots = sorted(pool.map(read, rows), key=lambda slot: (slot.writer != owner, slot.timestamp, slot.id))
    return slots, not failures and all(page.complete and not page.more for page in pages)


def add(
    container: "Container", key: ContainerKey, recipient: age.Recipient | age.Passphrase, holder: str, epoch: int
) -> bytes:
    """Stores a slot, and returns its ID."""
    sealed = age.encrypt(f"{key.identity.reveal()}\n".encode(), recipient)
    attributes = {SLOT: "1", HOLDER: holder, "Timestamp": str(int(time.time())), "__NEOFS__NONCE": os.urandom(16).hex()}
    return container.put(list(attributes.items()), BytesSource(sealed), epoch=epoch)


def remove(container: "Container", id: bytes) -> None:
    header = container.head(id, fresh=True)
    if SLOT not in header.attributes:  # whatever a search row said
        raise UserError(f"the object {encode_id(id)} is not a key slot")
    container.delete(id, size=header.size)


def open_any(
    slots: Iterable[bytes], ways: Sequence[age.Identity | age.Passphrase], fingerprint: str
) -> ContainerKey | None:
    """Returns the container's key from the first slot that has it and opens."""
    for sealed in slots:
        with suppress(age.AgeError):
            key = ContainerKey(age.Identity.parse(age.decrypt(sealed, ways).decode(errors="replace").strip()).secret)
            if key.fingerprint == fingerprint:
                return key
    return None


def for_passphrases(slots: Iterable[bytes]) -> tuple[list[bytes], int]:
    """Returns the passphrase slots that can be tried in a few seconds, and how many more there are."""
    factors = {sealed: factor for sealed in slots if (factor := _work_factor(sealed))}
    chosen, budget = [], PASSPHRASES_MAX << age.WORK_FACTOR
    for sealed in sorted(factors, key=lambda sealed: factors[sealed] != age.WORK_FACTOR):
        if (cost := 1 << factors[sealed]) <= budget:
            chosen.append(sealed)
            budget -= cost
    return chosen, len(factors) - len(chosen)


def _work_factor(sealed: bytes) -> int | None:
    with suppress(age.Malformed):
        if (stanza := age.Header.parse(sealed).stanzas[0]).kind == b"scrypt":
            return age.scrypt_parameters(stanza)[1]
    return None
