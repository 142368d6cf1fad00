"""Turns how long a lock or a token is to last into epochs, which is how NeoFS counts."""

import math
import time
from typing import NamedTuple

from neofsfs.sync.engine import Engine


class Lifetime(NamedTuple):
    until_epoch: int  # the last one
    until: float  # the Unix time by which that has ended, if epochs keep their length


async def lifetime(engine: Engine, seconds: float) -> Lifetime:
    await engine.network.connect().outcome()
    network = (await engine.network.current()).network
    epochs = math.ceil(seconds / network.epoch_seconds)
    return Lifetime(network.epoch + epochs, time.time() + (epochs + 1) * network.epoch_seconds)
