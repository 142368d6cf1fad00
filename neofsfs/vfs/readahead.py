"""How far to read ahead of a program. These are decisions only; `sync.content.downloads` fetches."""

from neofsfs.state.ranges import Range

_REORDERING = 2 << 20  # the kernel's own read-ahead arrives a little out of order
_STARTS_AFTER = 256 << 10  # a peek at a file's head, as a thumbnailer takes, costs no more than one block
_LONG_RUN = 4 << 20
_GROWTH = 16
_STEP = 4 << 20

_FILES_AFTER = 2
_FILES_MAX = 96


class Stream:
    """One open file: the window grows with the length of the sequential run."""

    def __init__(self) -> None:
        self._run_start = self._position = 0
        self._run_bytes = 0
        self.requested = 0  # the caller moves it to where fetching got
        self.unchecked: dict[Range, bytes] = {}  # the caller notes the hashes of what this run was given unchecked
        self.was_misled = False  # some of that has proved wrong

    @property
    def is_thorough(self) -> bool:
        """Whether the program seems to want so much of the file that fetching whole pieces wastes little."""
        return self._run_bytes > (_LONG_RUN if self._run_start else _STARTS_AFTER)

    def ahead(self, start: int, end: int, window_max: int) -> Range | None:
        """Notes a read, and returns the range to fetch ahead of it."""
        # Reads that skip most of what they pass are not a stream, however close together they are.
        is_dense = end - self._run_start <= 2 * (self._run_bytes + end - start) + _REORDERING // 2
        if abs(start - self._position) > _REORDERING or not is_dense:
            self._run_start = self._position = self.requested = start
            self._run_bytes, self.unchecked = 0, {}
        self._position = max(self._position, end)
        # Bytes read again, as a database reads its header, do not lengthen the run.
        self._run_bytes = min(self._run_bytes + end - start, max(self._position - self._run_start, end - start))
        if self._run_bytes <= _STARTS_AFTER or self._run_bytes == end - start:
            return None
        goal = self._position + min(_GROWTH * self._run_bytes, window_max)
        if self._run_bytes <= _LONG_RUN:  # a media scanner reads a megabyte or so, and then the file's end
            goal = min(goal, self._run_start + 2 * _LONG_RUN)
        if goal - self._position > 2 * _STEP:
            goal -= goal % _STEP
        first = max(self.requested, self._position)
        return (first, goal) if first < goal else None


class Sweep:
    """Small files opened one after another in directory order, as by `cat *`, `cp -r` or `grep -r`."""

    def __init__(self) -> None:
        self._directory = self._position = self._streak = 0
        self._left = 0  # how many of the files fetched ahead are still to be opened
        self.requested = 0  # the caller moves it to the last entry fetched

    def ahead(self, directory: int, position: int) -> int:
        """Notes an open, and returns how many files after `requested` to fetch."""
        if directory != self._directory:
            # A sweep that is well under way goes on in the next directory at full width.
            self._left, self.requested = 0, position
            self._streak = self._streak + 1 if self._streak > _FILES_AFTER else 1
        elif 0 < position - self._position <= _FILES_MAX:
            self._streak += 1
            self._left = max(0, self._left - 1) if position < self.requested else 0
            self.requested = max(self.requested, position)
        elif position != self._position:  # backwards, or far ahead: not a sweep
            self._streak, self._left, self.requested = 1, 0, position
        self._directory, self._position = directory, position
        wanted = min(_FILES_MAX, 4 * self._streak) if self._streak >= _FILES_AFTER else 0
        if self._left > wanted // 2:  # top up in batches
            return 0
        count, self._left = wanted - self._left, wanted
        return count
