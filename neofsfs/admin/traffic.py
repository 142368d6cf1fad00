"""What `limit`, `pause` and `resume` do in a live mount, and what `status` says of them and of the lease."""

import logging

from neofsfs.admin.mount import Json, Mount

log = logging.getLogger(__name__)


def describe(mount: Mount) -> Json:
    network = mount.engine.network
    lease = "lost" if network.lease_lost else "held" if network.has_lease() else "lapsed"
    return {
        "paused": network.is_paused,
        "upload_limit": network.workers.limits.upload.rate or None,
        "download_limit": network.workers.limits.download.rate or None,
        "lease": lease if mount.engine.settings.exclusive and not network.forbidden else None,
    }


def limit(mount: Mount, upload: int | None, download: int | None) -> Json:
    """Takes bytes a second: 0 lifts a limit, and None leaves it as it is."""
    limits = mount.engine.network.workers.limits
    if upload is not None:
        limits.upload.rate = upload
    if download is not None:
        limits.download.rate = download
        mount.engine.downloads.fit_to_limit()
    return describe(mount)


def set_paused(mount: Mount, is_paused: bool) -> Json:
    if is_paused != mount.engine.network.is_paused:
        log.info("Sending is %s", "paused" if is_paused else "resumed")
        mount.engine.network.set_paused(is_paused)
    return describe(mount)
