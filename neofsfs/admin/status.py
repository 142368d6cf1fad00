"""What `status` reports, and the part of it about unsent work that other commands report too."""

import math
import os

from neofsfs.admin import traffic
from neofsfs.admin.costs import funds
from neofsfs.admin.mount import Json, Mount
from neofsfs.client.ids import encode_id
from neofsfs.format import names
from neofsfs.state import moved_folders
from neofsfs.state.backlog import Backlog
from neofsfs.state.inodes import ROOT

_QUEUE_SHOWN = 100


def pending(mount: Mount, backlog: Backlog, before: float = math.inf) -> Json:
    summary, obstacle = backlog.summary(before), mount.engine.barrier.obstacle()
    failures = backlog.failures(mount.engine.network.lasting_cause)
    return {
        "pending_files": summary.files,
        "pending_bytes": summary.bytes,
        "pending_deletes": summary.deletes,
        "failed": [{"path": mount.shown(path), "error": error} for path, error in failures.items()],
        "waiting": str(obstacle) if obstacle and any(summary) else None,
    }


def queue(mount: Mount, backlog: Backlog) -> list[Json]:
    return [
        {"path": mount.shown(path), "action": action, "reason": reason.name.lower(), "detail": reason.value}
        for path, action, reason in mount.engine.barrier.explain(backlog, _QUEUE_SHOWN)
    ]


def _options(mount: Mount) -> Json:
    """Returns the options that were given, and those that the container turns on by itself."""
    state, settings = mount.state, mount.engine.settings
    implied = {
        "layout": state.is_layered and "layered",
        "keep-versions": state.objects.keep_versions,
        "encrypt": state.is_encrypted,
        **dict.fromkeys(sorted(settings.kernel_options), True),
    }
    # The limits can change, and have keys of their own.
    given = {name: value for name, value in settings.options.items() if not name.endswith("load-limit")}
    return {**given, **{name: value for name, value in implied.items() if value}}


def status(mount: Mount) -> Json:
    engine, settings = mount.engine, mount.engine.settings
    engine.network.recheck_soon()
    account, usage = engine.accounting.account, engine.accounting.usage
    counted = engine.network.workers.statistics()
    copies = (known.row for known in mount.state.objects.copies())
    conflicts = [(row.path, names.join(row.directory, names.conflict_name(row.name, row.id))) for row in copies]
    conflicts += moved_folders.conflicts(mount.state)
    return {
        "pid": os.getpid(),
        "container": encode_id(settings.container),
        "mountpoint": str(settings.mountpoint),
        "state_dir": str(settings.state_dir),
        "online": engine.network.online or engine.network.is_gone,
        "unpaid": engine.network.unpaid is not None,
        "funds": funds(account, usage) if account and usage and account.network.charges else None,
        "read_only": engine.network.read_only,
        "options": _options(mount),
        **traffic.describe(mount),
        **pending(mount, Backlog.of_subtree(mount.state, ROOT)),
        "queue": queue(mount, Backlog.of_subtree(mount.state, ROOT)),
        "warnings": [
            {"path": None if path is None else mount.shown(path), "error": problem}
            for path, problem in engine.tasks.warnings.all()
        ],
        "cache_bytes": engine.cache.size,
        "cache_limit": engine.cache.limit,
        "pinned": list(map(os.fsdecode, mount.state.pins())),
        "uploaded_bytes": counted.uploaded_bytes,
        "downloaded_bytes": counted.downloaded_bytes,
        "requests": counted.requests,
        "conflicts": [{"path": mount.shown(path), "copy": mount.shown(copy)} for path, copy in conflicts],
        "nodes": [node._asdict() for node in counted.nodes],
        "bad_copies": [{**copy._asdict(), "object": encode_id(copy.object)} for copy in counted.bad_copies],
    }
