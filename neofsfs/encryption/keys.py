"""A container's one key, and the keys derived from it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

from neofsfs.encryption import age

_DOMAIN = "neofs-mount/v1/"


@dataclass(frozen=True)
class ContainerKey:
    """An age identity. Payloads are encrypted to it, and every other purpose has a key derived from it."""

    secret: bytes = field(repr=False)

    @classmethod
    def generate(cls) -> Self:
        return cls(age.Identity.generate().secret)

    @cached_property
    def identity(self) -> age.Identity:
        return age.Identity(self.secret)

    @cached_property
    def recipient(self) -> age.Recipient:
        return self.identity.recipient

    @cached_property
    def fingerprint(self) -> str:
        """32 hex digits that may be public.

        It comes from the secret, not the recipient: X25519 ignores five bits of a secret, and `derive` does not.
        """
        return self.derive("fingerprint", 16).hex()

    def derive(self, purpose: str, length: int) -> bytes:
        """Returns the key for one purpose, such as "names". Each purpose must always ask for the same length."""
        return age.hkdf(self.secret, (_DOMAIN + purpose).encode(), length)


def wallet_identity(private_key: bytes) -> age.Identity:
    """Returns the age identity of whoever holds an account's private key."""
    return age.Identity(age.hkdf(private_key, (_DOMAIN + "wallet").encode()))
