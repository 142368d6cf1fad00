"""Wires `vfs` and `admin` to a sync engine. Each part of `vfs` is given only what it uses."""

from neofsfs.admin.commands import Commands
from neofsfs.admin.mount import Mount
from neofsfs.admin.pins import Pins
from neofsfs.admin.restoring import Restorer
from neofsfs.sync.engine import Engine
from neofsfs.vfs.files import Files
from neofsfs.vfs.guard import Guard
from neofsfs.vfs.history import History
from neofsfs.vfs.lookups import Lookups
from neofsfs.vfs.metadata import Metadata
from neofsfs.vfs.namespace import Namespace
from neofsfs.vfs.owners import Owners
from neofsfs.vfs.reading import Reading
from neofsfs.vfs.space import Space
from neofsfs.vfs.special import Special


class Filesystem:
    def __init__(self, engine: Engine) -> None:
        settings, state, network, watcher = engine.settings, engine.state, engine.network, engine.watcher
        listings, groups, headers, copies = engine.listings, engine.groups, engine.headers, engine.copies
        edits, orphans, disk_sync, barrier = engine.edits, engine.orphans, engine.disk_sync, engine.barrier
        history, pins = History(state, engine.directories), Pins(engine)
        self.owners = Owners(settings)
        self.guard = guard = Guard(state.objects, network, listings, groups, engine.locks)
        self.space = space = Space(state, engine.cache, disk_sync, barrier, engine.streaming, engine.accounting)
        self.special = Special(state, history, headers, engine.fates, self.owners)
        self.lookups = Lookups(state.tree, state.inodes, listings, groups, orphans, self.special)
        self.reading = Reading(
            state,
            engine.downloads,
            copies,
            engine.maps,
            listings,
            engine.probes,
            watcher,
            settings.client.verify_strict,
        )
        self.files = Files(
            state,
            guard,
            space,
            self.reading,
            edits,
            copies,
            headers,
            engine.streaming,
            orphans,
            disk_sync,
            barrier,
            watcher,
            settings.durability,
        )
        self.namespace = Namespace(
            state,
            guard,
            space,
            listings,
            groups,
            headers,
            edits,
            orphans,
            disk_sync,
            engine.uploads,
            engine.directory_times,
        )
        self.metadata = Metadata(state, guard, self.files, headers, edits, network)
        restorer = Restorer(engine, guard, self.namespace, self.reading)
        self.commands = Commands(Mount(engine, self.metadata, history, pins, self.special, restorer))
        engine.tasks.keep_running(pins.follow_forever)
