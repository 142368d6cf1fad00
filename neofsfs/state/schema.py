"""The database's tables. MIGRATIONS[n] takes a database from version n to n + 1; a released step never changes.

`due` and `since` are readings of trio's clock, so each mount resets them. A `due` of zero or less means that someone
waits for it; infinity means that the work is under way or blocked by other work, whose end unblocks it.
"""

import math

BLOCKED = math.inf
AWAITED = 0.0
URGENT = -1.0
UNBLOCK = "SET due = coalesce(?, since, 0) WHERE +due = 9e999"  # without a time: at once, the oldest change first

APPLICATION_ID = 0x4E46534D

_VERSION_1 = """
CREATE TABLE setting (key TEXT PRIMARY KEY, value) WITHOUT ROWID;

-- What the container is known to hold. The first eight columns are a format.rows.Row.
CREATE TABLE object (
    id BLOB NOT NULL UNIQUE,
    directory BLOB NOT NULL,
    name BLOB NOT NULL,
    flags INTEGER NOT NULL,
    timestamp INTEGER NOT NULL,
    size INTEGER NOT NULL,
    meta TEXT NOT NULL,
    target BLOB,
    role INTEGER NOT NULL,
    ino INTEGER,  -- the inode that it was stored from or shown as, the only one that can have it as its base
    since REAL,   -- the last three are set only while it is displaced
    due REAL,
    error TEXT
);
CREATE INDEX object_by_path ON object (directory, name);
CREATE INDEX object_copies ON object (role) WHERE role = 2;
CREATE INDEX object_by_due ON object (due) WHERE due IS NOT NULL;

-- Object IDs with a tombstone, and upload IDs that must not show. `time` is Unix time.
CREATE TABLE dead (id BLOB PRIMARY KEY, time REAL NOT NULL) WITHOUT ROWID;

CREATE TABLE inode (
    ino INTEGER PRIMARY KEY,
    mode INTEGER NOT NULL,
    uid INTEGER NOT NULL,
    gid INTEGER NOT NULL,
    atime INTEGER NOT NULL,
    mtime INTEGER NOT NULL,
    ctime INTEGER NOT NULL,
    size INTEGER NOT NULL,        -- while there is an open layer, the size of its file is the truth
    nlink INTEGER NOT NULL,       -- its names; for a directory, its name and its subdirectories
    rdev INTEGER NOT NULL,
    target BLOB,                  -- a symlink's; NULL until a long one is fetched
    base BLOB,                    -- the stored object that the layers lie over
    base_size INTEGER NOT NULL,
    base_flags INTEGER NOT NULL,
    base_gen INTEGER NOT NULL,    -- the data_gen that the base holds
    data_gen INTEGER NOT NULL,    -- raised when a layer is opened
    meta_gen INTEGER NOT NULL,    -- raised by every change; it is also the hard-link counter
    link_group BLOB,
    described_by BLOB,            -- the object or companion that the metadata came from or went to
    xattrs TEXT,                  -- as in Posix-Xattrs; NULL until the header of described_by is read
    extra TEXT,                   -- foreign attributes as JSON; NULL until the base's header is read
    plain INTEGER NOT NULL,       -- it has no POSIX metadata, so owner and mode follow the mount's options
    listed INTEGER NOT NULL       -- a directory whose entries were all known at some time
);
CREATE INDEX inode_by_group ON inode (link_group) WHERE link_group IS NOT NULL;
CREATE INDEX inode_orphans ON inode (ino) WHERE nlink = 0;

-- A name is dirty while `due` is set. The root is the entry with parent 0, and its name is the mounted path.
CREATE TABLE dirent (
    id INTEGER PRIMARY KEY,       -- the position in directory streams
    parent INTEGER NOT NULL,
    name BLOB NOT NULL,
    ino INTEGER NOT NULL,
    is_dir INTEGER NOT NULL,
    object BLOB,                  -- what was last stored for it, perhaps at an earlier path
    companion BLOB,
    data_gen INTEGER NOT NULL,    -- the inode's generations that those two hold
    meta_gen INTEGER NOT NULL,
    since REAL,
    due REAL,
    error TEXT,
    UNIQUE (parent, name)
);
CREATE INDEX dirent_by_parent ON dirent (parent);
CREATE INDEX dirent_by_ino ON dirent (ino);
CREATE INDEX dirent_by_due ON dirent (due) WHERE due IS NOT NULL;

-- The file spool/<id>. It alone gives the content from `floor` on; below that, only within its extents.
CREATE TABLE layer (
    ino INTEGER NOT NULL,
    id INTEGER NOT NULL,
    floor INTEGER NOT NULL,
    sealed INTEGER NOT NULL,
    clean INTEGER NOT NULL,       -- a copy of the base, under all other layers
    synced_size INTEGER,          -- how much was on the disk at the last sync; NULL if there was none
    synced_extents INTEGER NOT NULL,
    PRIMARY KEY (ino, id)
) WITHOUT ROWID;
CREATE TABLE extent (
    layer INTEGER NOT NULL,
    number INTEGER NOT NULL,
    start INTEGER NOT NULL,
    stop INTEGER NOT NULL,
    PRIMARY KEY (layer, number)
) WITHOUT ROWID;

-- An upload that may have started. Its header and content never change.
CREATE TABLE put (
    id BLOB PRIMARY KEY,
    ino INTEGER,                  -- NULL for a delete marker
    path BLOB NOT NULL,
    header TEXT NOT NULL,
    epoch INTEGER NOT NULL,
    size INTEGER NOT NULL,
    top_layer INTEGER NOT NULL,
    data_gen INTEGER NOT NULL,
    meta_gen INTEGER NOT NULL,
    abandoned INTEGER NOT NULL
) WITHOUT ROWID;

CREATE TABLE object_lock (id BLOB PRIMARY KEY, until_epoch INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE pin (path BLOB PRIMARY KEY) WITHOUT ROWID;
"""

_VERSION_2 = """
-- A layer has a row from when its file is closed or sealed until its next change.
CREATE TABLE layer_checksums (layer INTEGER PRIMARY KEY, checksums BLOB NOT NULL);
-- The disk reported an error for the layer, so its bytes must never be uploaded.
CREATE TABLE layer_failure (layer INTEGER PRIMARY KEY, cause TEXT NOT NULL);
"""

_VERSION_3 = """
ALTER TABLE object ADD COLUMN head TEXT NOT NULL DEFAULT '';  -- the ninth field of a Row
ALTER TABLE inode ADD COLUMN base_head BLOB;                  -- the last log entry that belongs to the base

-- For a manifest or a log entry; `state.journal.Put` explains them.
ALTER TABLE put ADD COLUMN ranges TEXT;
ALTER TABLE put ADD COLUMN kept TEXT NOT NULL DEFAULT '';
ALTER TABLE put ADD COLUMN source BLOB;
ALTER TABLE put ADD COLUMN layer_upload BLOB;
ALTER TABLE put ADD COLUMN layer BLOB;

-- Manifests and log entries as they were stored, or read and verified.
CREATE TABLE manifest (id BLOB PRIMARY KEY, file BLOB NOT NULL, payload BLOB NOT NULL);
CREATE TABLE log_entry (
    manifest BLOB NOT NULL,
    id BLOB NOT NULL,
    entry TEXT NOT NULL,
    extents TEXT NOT NULL,
    PRIMARY KEY (manifest, id)
) WITHOUT ROWID;

-- Stored layers that may be unused.
CREATE TABLE spare_layer (
    id BLOB PRIMARY KEY,
    file BLOB NOT NULL,
    is_own INTEGER NOT NULL,      -- this mount deleted a manifest that used it
    unused_since REAL             -- Unix time of the first search that found no use of it
) WITHOUT ROWID;

-- An upload that began while its file was being written; `state.chains.Chain` explains the columns.
CREATE TABLE chain (
    id BLOB PRIMARY KEY,
    ino INTEGER NOT NULL,
    layer INTEGER NOT NULL UNIQUE,
    epoch INTEGER NOT NULL,
    is_layered INTEGER NOT NULL,
    stage INTEGER NOT NULL,
    released INTEGER NOT NULL,
    ranges TEXT NOT NULL,
    children TEXT NOT NULL
);
"""

_VERSION_4 = """
ALTER TABLE inode ADD COLUMN acl TEXT NOT NULL DEFAULT '';  -- as `format.acl.Acl.entries`
ALTER TABLE inode ADD COLUMN times_unsent INTEGER NOT NULL DEFAULT 0;  -- a directory's, since its entries changed
CREATE INDEX inode_times_unsent ON inode (ino) WHERE times_unsent;
ALTER TABLE inode ADD COLUMN holes INTEGER NOT NULL DEFAULT 0;  -- in bytes; only `st_blocks` shows it
CREATE INDEX inode_by_manifest ON inode (base) WHERE base_flags & 1024;

-- In an encrypted container: the upload ID in a row that was dropped unchecked while an inode still relied on it.
CREATE TABLE unlisted (id BLOB NOT NULL, ino INTEGER NOT NULL, upload BLOB NOT NULL, UNIQUE (id, ino));
"""

# Made anew for each connection. With `Tree.attach`, they report every `due` that is new or earlier, so none is missed.
DUE_TRIGGERS = "".join(
    f"CREATE TEMP TRIGGER {table}_due AFTER UPDATE OF due ON {table} WHEN new.due < coalesce(old.due, 9e999)"
    " BEGIN SELECT on_due(new.due); END;"
    for table in ("dirent", "object")
)

MIGRATIONS = (_VERSION_1, _VERSION_2, _VERSION_3, _VERSION_4)
