"""The parts of the filesystem, put together over one sync engine."""

import time

from neofsfs.admin.commands import Commands
from neofsfs.admin.pins import Pins
from neofsfs.sync.engine import Engine
from neofsfs.vfs.files import Files
from neofsfs.vfs.history import History
from neofsfs.vfs.metadata import Metadata
from neofsfs.vfs.namespace import Namespace
from neofsfs.vfs.reading import Reading
from neofsfs.vfs.space import Space
from neofsfs.vfs.special import Special


class Filesystem:
    def __init__(self, engine: Engine) -> None:
        space, history, pins = Space(engine), History(engine), Pins(engine)
        self.engine = engine
        self.reading = Reading(engine)
        self.files = Files(engine, self.reading, space)
        self.namespace = Namespace(engine, space)
        self.metadata = Metadata(engine, self.files)
        self.special = Special(engine, history)
        self.commands = Commands(engine, self.metadata, history, pins, self.special)
        self._usage = (0, 0)
        self._usage_expires = 0.0
        engine.tasks.keep_running(pins.follow_forever)

    def usage(self) -> tuple[int, int]:
        """How many files are known, and their bytes. Counting a large tree takes a while, so it is done less often."""
        began = time.monotonic()
        if began >= self._usage_expires:
            self._usage = self.engine.state.inodes.total_size()
            self._usage_expires = began + 20 * (time.monotonic() - began)
        return self._usage
