"""The program that `process.launch` runs. It reports on one line, then serves until its input has a line or ends."""

import json
import os
import select
import signal
import sys
import time
from pathlib import Path
from typing import Any

from neofsfs.errors import UserError
from neofsfs.sandbox.cluster import EPOCH_SECONDS
from neofsfs.sandbox.network import DirectoryInUse, Network

_PREDECESSOR_SECONDS = 2.0  # the sandbox of a killed mount needs a moment to notice and let go


def _open(directory: Path, options: dict[str, Any]) -> Network:
    deadline = time.monotonic() + _PREDECESSOR_SECONDS
    while True:
        try:
            return Network(directory, **options)
        except DirectoryInUse:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def _report(**facts: object) -> None:
    print(json.dumps(facts), flush=True)


def main() -> None:
    # A service manager signals every process of a mount at once.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    os.chdir("/")
    os.umask(0o077)
    options = json.loads(sys.argv[2])
    encrypt = options.pop("encrypt", False)
    try:
        network = _open(Path(sys.argv[1]), options)
    except UserError as error:
        _report(error=str(error))
        return
    with network:
        container = network.default_container(encrypt)
        secret = network.container_key.secret if network.is_encrypted(container) else b""
        if encrypt and not secret:
            _report(error=f"The sandbox in {network.directory} is not encrypted. Choose another --state-dir.")
            return
        keys = {"key": network.key.hex(), "container_key": secret.hex()}
        _report(endpoints=network.endpoints, container=container.hex(), magic=network.magic, **keys)
        # A mount that has gone to the background must not hold its terminal or its caller's pipe open.
        with (network.directory / "log").open("w") as log:
            os.dup2(log.fileno(), sys.stderr.fileno())
        while not select.select([sys.stdin], [], [], EPOCH_SECONDS)[0]:
            network.tick_epoch()


if __name__ == "__main__":
    main()
