"""The commands that a running mount answers. Paths are under the mountpoint; results are ready for JSON."""

import inspect
import os
from functools import partial

from neofsfs.admin import costs, inspection, locking, pinning, sharing, status, syncing, traffic, upkeep
from neofsfs.admin.mount import Json, Mount
from neofsfs.admin.pins import Progress
from neofsfs.errors import UserError


class Commands:
    """A command is a function of the `Mount`. Its other parameters are `path`, `progress` and the request's keys."""

    def __init__(self, mount: Mount) -> None:
        self.mount = mount
        self.status = partial(status.status, mount)
        self.sync = partial(syncing.sync, mount)
        self.refresh = partial(syncing.refresh, mount)
        self.info = partial(inspection.info, mount)
        self.verify = partial(inspection.verify, mount)
        self.pin = partial(pinning.pin, mount)
        self.unpin = partial(pinning.unpin, mount)
        self.lock = partial(locking.lock, mount)
        self.plan_lock = partial(locking.plan_lock, mount)
        self.convert = partial(upkeep.convert, mount)
        self.gc = partial(upkeep.gc, mount)
        self.prune = partial(upkeep.prune, mount)
        self.restore = partial(upkeep.restore, mount)
        self.share = partial(sharing.share, mount)
        self.limit = partial(traffic.limit, mount)
        self.pause = partial(traffic.set_paused, mount, True)
        self.resume = partial(traffic.set_paused, mount, False)
        self.cost = partial(costs.cost, mount)

    async def run(self, request: Json, progress: Progress) -> Json:
        arguments = dict(request)
        name, path = str(arguments.pop("command")), os.fsencode(arguments.pop("path", "")).strip(b"/")
        if not isinstance(command := vars(self).get(name), partial):
            raise UserError(f"This mount does not know the command {name!r}. Mount again to upgrade it.")
        parameters = inspect.signature(command).parameters
        if unknown := arguments.keys() - parameters.keys():  # ignoring one such as `dry_run` could do harm
            raise UserError(f"This mount's {name!r} does not know {min(unknown)!r}. Mount again to upgrade it.")
        arguments |= {key: value for key, value in (("path", path), ("progress", progress)) if key in parameters}
        if name == "status":  # the first look in weeks must not show the balance of the last one
            await self.mount.engine.accounting.catch_up()
        result = command(**arguments)
        return dict(await result if inspect.isawaitable(result) else result)
