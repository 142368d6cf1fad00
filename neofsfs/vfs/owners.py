"""Between the user and group IDs that are stored and those that programs see."""

from typing import NamedTuple

from neofsfs.settings import IdPairs, MountSettings


class IdMap:
    """One to one, so that no two owners become one: an ID whose place is taken gets a place that became free."""

    def __init__(self, pairs: IdPairs | None) -> None:
        self._local = dict(pairs or ())
        given = {local: stored for stored, local in self._local.items()}
        for taken in given.keys() - self._local.keys():
            free = taken
            while free in given:
                free = given[free]
            self._local[taken] = free
        self._stored = {local: stored for stored, local in self._local.items()}

    def local(self, stored: int) -> int:
        return self._local.get(stored, stored)

    def stored(self, local: int) -> int:
        return self._stored.get(local, local)


class Owner(NamedTuple):
    uid: int
    gid: int


class Owners:
    def __init__(self, settings: MountSettings) -> None:
        self.users, self.groups = IdMap(settings.uid_map), IdMap(settings.gid_map)
        self.squashed = Owner(*settings.owner) if settings.squash else None

    def shown(self, uid: int, gid: int) -> tuple[int, int]:
        return self.squashed or (self.users.local(uid), self.groups.local(gid))

    def stored(self, uid: int, gid: int) -> Owner:
        return Owner(self.users.stored(uid), self.groups.stored(gid))

    def chown(self, uid: int | None, gid: int | None) -> tuple[int | None, int | None]:
        """Returns what `chown` stores. None leaves an ID as it is."""
        if self.squashed:
            return None, None
        return None if uid is None else self.users.stored(uid), None if gid is None else self.groups.stored(gid)
