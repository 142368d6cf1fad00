"""`cost`, and the figures about funds in `status`."""

from neofsfs.admin.mount import Json, Mount
from neofsfs.admin.pins import Progress
from neofsfs.client.admin.billing import Account, Usage
from neofsfs.worker.jobs import Appraise, CountContainers


async def cost(mount: Mount, path: bytes, progress: Progress) -> Json:
    network, accounting, top = mount.engine.network, mount.engine.accounting, mount.stored_path(path)
    if mount.special.covers(path) or not await mount.history.has(top):
        await mount.find(path)  # a wrong path deserves an error
    account, expected = await accounting.read_account(), accounting.usage.stored if accounting.usage else 0
    found = await network.run(Appraise(top), lambda done: progress(done, expected if expected > done else 0, 0))
    accounting.note_usage(found.container)
    whole = funds(account, found.container)
    return {
        "stored_bytes": found.stored,
        "current_bytes": found.current,
        "old_version_bytes": found.old,
        "unused_layer_bytes": found.unused,
        "other_bytes": found.stored - found.current - found.old - found.unused,
        "billed_bytes": found.billed,
        "per_month": account.per_month(found.billed),
        "container_stored_bytes": found.container.stored,
        "container_per_month": whole["per_month"],
        "balance": whole["balance"],
        "days_left": whole["days_left"],
        "low": whole["low"],
        "other_containers": await network.call(CountContainers()) - 1 if account.network.charges else None,
    }


def funds(account: Account, usage: Usage) -> Json:
    return {
        "balance": float(account.balance),
        "per_month": account.per_month(usage.billed),
        "days_left": account.days_left(usage.billed),
        "low": account.is_low(usage.billed),
        "stored_bytes": usage.stored,
        "estimated": usage.is_estimate,
    }
