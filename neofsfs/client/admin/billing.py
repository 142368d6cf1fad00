"""What NeoFS charges for storage, and how long a balance lasts. Amounts are in GAS."""

from decimal import Decimal
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

from neofsfs.client.model import NetworkInfo

if TYPE_CHECKING:
    from neofsfs.protocol.netmap_pb2 import PlacementPolicy

_DAYS_IN_MONTH = 30
_RATE_UNIT = 1e-12 / 2**30  # the rate is in 10^-12 GAS for each GiB and epoch


class Usage(NamedTuple):
    stored: int  # bytes of payload
    billed: int  # with copies and parity
    is_estimate: bool = False


class Account(NamedTuple):
    """That of a container's owner, who pays whoever writes."""

    network: NetworkInfo
    balance: Decimal

    def per_month(self, billed: int) -> float | None:
        """Returns the price of keeping that many bytes for 30 days, or None where storage is free."""
        epochs = _DAYS_IN_MONTH * 86400 / self.network.epoch_seconds
        return billed * self.network.storage_rate * _RATE_UNIT * epochs if self.network.charges else None

    def days_left(self, billed: int) -> float | None:
        price = self.per_month(billed)
        return _DAYS_IN_MONTH * float(self.balance) / price if price else None

    def is_low(self, billed: int) -> bool:
        """Tells whether the balance would be gone in a month. An empty one is low even before anything is stored."""
        price = self.per_month(billed)
        return price is not None and self.balance <= price


def overhead(policy: "PlacementPolicy") -> Fraction:
    """Returns how many bytes the nodes hold for each byte of payload."""
    copies = sum(max(1, rule.count) for rule in policy.replicas)
    parts = (Fraction(rule.data_part_num + rule.parity_part_num, rule.data_part_num or 1) for rule in policy.ec_rules)
    return sum(parts, Fraction(copies)) or Fraction(1)
