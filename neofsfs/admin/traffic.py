"""What `limit`, `pause` and `resume` do in a live mount, and what `status` says of them and of the lease."""

import logging
from dataclasses import dataclass
from typing import Any

from neofsfs.sync.engine import Engine

log = logging.getLogger(__name__)


@dataclass
class Traffic:
    _engine: Engine

    @property
    def is_paused(self) -> bool:
        return self._engine.network.is_paused

    def status(self) -> dict[str, Any]:
        network = self._engine.network
        lease = "lost" if network.lease_lost else "held" if network.has_lease() else "lapsed"
        return {
            "paused": network.is_paused,
            "upload_limit": network.workers.limits.upload.rate or None,
            "download_limit": network.workers.limits.download.rate or None,
            "lease": lease if self._engine.settings.exclusive and not network.forbidden else None,
        }

    async def limit(self, upload: int | None, download: int | None) -> dict[str, Any]:
        """Takes bytes a second: 0 lifts a limit, and None leaves it as it is."""
        limits = self._engine.network.workers.limits
        if upload is not None:
            limits.upload.rate = upload
        if download is not None:
            limits.download.rate = download
            self._engine.downloads.fit_to_limit()
        return self.status()

    async def set_paused(self, is_paused: bool) -> dict[str, Any]:
        if is_paused != self.is_paused:
            log.info("Sending is %s", "paused" if is_paused else "resumed")
            self._engine.network.set_paused(is_paused)
        return self.status()
