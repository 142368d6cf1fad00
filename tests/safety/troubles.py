"""What the model does to the network and to files on a local disk."""

import contextlib
import itertools
import os
import random
import re

from neofsfs.client.ids import encode_id
from neofsfs.client.object.headers import NONCE
from neofsfs.format.meta import path_check


def damage(file, chance):
    """Flips a bit of the file, cuts it short or removes it."""
    with contextlib.suppress(FileNotFoundError), open(file, "r+b", buffering=0) as opened:
        data, how = opened.read(), chance.choice(["flip", "flip", "cut", "remove"])
        offset = int(chance.random() * len(data))
        if how == "remove" or not data:
            file.unlink()
        elif how == "cut":
            opened.truncate(offset)
        else:
            os.pwrite(opened.fileno(), bytes([data[offset] ^ 1]), offset)


def holds(file, data):
    with contextlib.suppress(OSError):
        return file.read_bytes() == data
    return False


def tell_false_rows(faults, files, chance, **scope):
    """Makes searches say things of these stored files that could get them deleted. Returns the kinds of claim."""

    def with_upload_of(other):
        upload = re.search(r";id=\w+|$", other.attributes.get("Posix-Meta", ""))[0]
        return {"Posix-Meta": lambda meta: re.sub(r";id=\w+", upload, meta)}

    def as_older_version(one, of):
        if not one.is_layered:
            return {"FilePath": of.path, "Timestamp": "1"}
        meta = re.sub(r";k=\w+", f";k={path_check(of.path, '1').hex()}", one.attributes["Posix-Meta"])
        return {"Posix-Path": of.path, "Timestamp": "1", "Posix-Meta": meta}

    def as_piece_of(other):
        return {"FilePath": None, NONCE: other.attributes.get(NONCE), "$Object:split.first": encode_id(other.id)}

    def as_companion_of(other):
        described = {"Posix-Path": other.path, "Posix-Of": encode_id(other.id)}
        meta = re.sub(r"^2;.*?;t=", "1;t=", other.attributes.get("Posix-Meta", "")) or None  # not a manifest's
        return {**other.attributes, **described, "Posix-Meta": meta, "FilePath": None, "FileName": None}

    claims = {
        "deleted": lambda one, _: faults.claim_deleted(one.id, **scope),
        "deleted while a node was away": lambda one, _: faults.claim_deleted(one.id, missed=True, **scope),
        "replaced": lambda one, other: faults.claim_replaced(one.id, by=other.id, **scope),
        "tags": lambda one, other: faults.claim_tag(one.id, of=other.id, **scope),
        "older version": lambda one, other: faults.alter_row(one.id, as_older_version(one, other), **scope),
        "same upload": lambda one, other: faults.alter_row(other.id, with_upload_of(one), **scope),
        "piece": lambda one, other: faults.add_row(one.id, as_piece_of(other), **scope),
        "companion": lambda one, other: faults.alter_row(one.id, as_companion_of(other), **scope),
        "delete marker": lambda one, _: faults.alter_row(one.id, {"S3-Meta-DeleteMarker": "true"}, **scope),
    }
    # Neighbours in path order are often versions of one file.
    files = sorted(files, key=lambda one: one.path)
    chance, told = random.Random(chance.random()), []  # the caller's later choices must not depend on the files
    for one, other in itertools.pairwise(files):
        if chance.random() < 0.5:
            told.append(chance.choice(list(claims)))
            claims[told[-1]](one, other)
    return told


class Conditions:
    """The states of the network that last until they are ended: maintenance and an unpaid bill."""

    def __init__(self, lab, chance):
        self._sandbox, self._container, self._chance = lab.sandbox, lab.container, chance
        self.is_unpaid, self._in_maintenance = False, None
        self.were_away = set()

    def toggle_maintenance(self):
        if self._in_maintenance is None:
            self._in_maintenance = self._chance.randrange(len(self._sandbox.endpoints))
            self._sandbox.set_maintenance(self._in_maintenance, True)
            self.were_away.add(self._in_maintenance)
        else:
            self._sandbox.set_maintenance(self._in_maintenance, False)
            self._in_maintenance = None

    def toggle_payment(self):
        self.is_unpaid = not self.is_unpaid
        self._sandbox.set_unpaid(self._container, self.is_unpaid)

    def tick_epoch(self):
        """The owner pays in time, or the nodes would erase everything."""
        if self.is_unpaid:
            self.toggle_payment()
        self._sandbox.tick_epoch()

    def end(self):
        if self.is_unpaid:
            self.toggle_payment()
        if self._in_maintenance is not None:
            self.toggle_maintenance()
