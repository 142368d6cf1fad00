"""The container attribute that says that a container is encrypted, and with which key."""

import re
from collections.abc import Mapping

from neofsfs.client.model import ENCRYPTION_ATTRIBUTE, MUTABLE_ATTRIBUTES, ContainerInfo
from neofsfs.encryption.keys import ContainerKey
from neofsfs.errors import UserError


def mark(attributes: Mapping[str, str], key: ContainerKey) -> dict[str, str]:
    """Returns the attributes to create an encrypted container with."""
    if mutable := next((name for name in MUTABLE_ATTRIBUTES if name in attributes), None):
        raise UserError(
            f"an encrypted container cannot be created with {mutable}: its ID must cover only what never changes.\n"
            "Set it afterwards with `neofs-mount container set-attribute`."
        )
    return {**attributes, ENCRYPTION_ATTRIBUTE: f"1;{key.fingerprint}"}


def fingerprint_of(container: ContainerInfo) -> str | None:
    """Returns the fingerprint that the container's ID vouches for, or None if the node calls it plain."""
    if (value := container.attributes.get(ENCRYPTION_ATTRIBUTE)) is None:
        return None
    if not container.matches_id:
        raise UserError(
            "the node describes an encrypted container that does not match its ID, so the key may be a stranger's.\n"
            "Try another node."
        )
    if not (found := re.fullmatch("1;([0-9a-f]{32})", value)):
        raise UserError("the container is encrypted in a way that this version does not know; upgrade neofs-mount")
    return found[1]
