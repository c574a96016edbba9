-- Times are microseconds since 1970, UTC. Digests are 32 bytes of BLAKE3.

CREATE TABLE sources (
    id     INTEGER PRIMARY KEY,
    name   TEXT NOT NULL UNIQUE,
    engine TEXT NOT NULL,
    -- The installation that its sets say they are from. NULL until it has any.
    owner  TEXT,
    -- The stream that was last rolled, which is the newest whatever the clock has said.
    stream_id INTEGER REFERENCES streams
) STRICT;

-- One signature and branch of a source. first..last are the generations known to have existed.
CREATE TABLE streams (
    id          INTEGER PRIMARY KEY,
    source_id   INTEGER NOT NULL REFERENCES sources,
    signature   TEXT NOT NULL,
    branch      INTEGER NOT NULL,
    logged      INTEGER NOT NULL,
    first       INTEGER NOT NULL CHECK (first >= 0),
    last        INTEGER NOT NULL CHECK (last >= first),
    last_closed INTEGER NOT NULL,
    -- Its ancestors, in JSON: a timeline's history, kept for good.
    forks       TEXT NOT NULL DEFAULT '[]',
    -- Whether the source itself has been seen writing it, which a stray from a promoted copy has not.
    trusted     INTEGER NOT NULL DEFAULT 0,
    UNIQUE (source_id, signature, branch)
) STRICT;

CREATE TABLE generations (
    stream_id     INTEGER NOT NULL REFERENCES streams,
    number        INTEGER NOT NULL,
    digest        BLOB NOT NULL,
    parent_number INTEGER CHECK (parent_number < number),
    parent_digest BLOB,
    closed        INTEGER NOT NULL,
    -- The members that were not read for it, parted by slashes.
    unread        TEXT NOT NULL,
    -- For logs that a restore can stop inside of.
    start_lsn     INTEGER,
    end_lsn       INTEGER,
    first_commit  INTEGER,
    last_commit   INTEGER,
    -- The engine's own, in JSON.
    detail        TEXT,
    PRIMARY KEY (stream_id, number)
) STRICT, WITHOUT ROWID;

CREATE INDEX generations_by_time ON generations (stream_id, coalesce(first_commit, closed));

CREATE TABLE memberships (
    stream_id INTEGER NOT NULL REFERENCES streams,
    database  TEXT NOT NULL,
    first     INTEGER NOT NULL,
    last      INTEGER NOT NULL CHECK (last >= first),
    PRIMARY KEY (stream_id, database, first)
) STRICT, WITHOUT ROWID;

CREATE TABLE media (
    id         INTEGER PRIMARY KEY,
    label      TEXT NOT NULL UNIQUE COLLATE NOCASE,
    uuid       TEXT NOT NULL UNIQUE,
    pool       TEXT NOT NULL,
    -- A name in the pool's folder, or an absolute path; NULL for a cartridge.
    file       TEXT,
    barcode    TEXT,
    created    INTEGER NOT NULL,
    family     INTEGER NOT NULL,
    sequence   INTEGER NOT NULL,
    block_size INTEGER NOT NULL,
    state      TEXT NOT NULL,
    -- Nothing more is appended, whatever room it has.
    sealed     INTEGER NOT NULL,
    verified   INTEGER
) STRICT;

-- state: running, complete, failed, salvaged (some items, and no manifest to vouch for the whole) or expired.
CREATE TABLE sets (
    id              INTEGER PRIMARY KEY AUTOINCREMENT,
    uuid            TEXT NOT NULL UNIQUE,
    source_id       INTEGER NOT NULL REFERENCES sources,
    type            TEXT NOT NULL,
    state           TEXT NOT NULL,
    host            TEXT NOT NULL,
    started         INTEGER NOT NULL,
    finished        INTEGER,
    point_stream    INTEGER REFERENCES streams,
    point_number    INTEGER,
    bytes_read      INTEGER NOT NULL DEFAULT 0,
    bytes_stored    INTEGER NOT NULL DEFAULT 0,
    truncated_first INTEGER,
    truncated_last  INTEGER,
    error           TEXT,
    -- For a failed set: NULL if only a medium has told of it, 0 if its run vanished, 1 if it is known never to have ended.
    given_up        INTEGER,
    -- For what `heal` or `media copy` wrote, with the set that it is from unless that was the live logs.
    is_replica      INTEGER NOT NULL DEFAULT 0,
    origin          INTEGER,
    -- The public keys that it is encrypted to, parted by spaces.
    recipients      TEXT NOT NULL DEFAULT ''
) STRICT;

CREATE INDEX sets_by_source ON sets (source_id, state, type, coalesce(origin, id));
CREATE INDEX sets_by_time ON sets (source_id, started);
CREATE INDEX sets_by_point ON sets (point_stream, point_number);

-- The stretch of a set on one medium.
CREATE TABLE volumes (
    set_id        INTEGER NOT NULL REFERENCES sets ON DELETE CASCADE,
    sequence      INTEGER NOT NULL,
    medium_id     INTEGER NOT NULL REFERENCES media,
    start_block   INTEGER NOT NULL,
    start_address INTEGER NOT NULL,
    -- Where the set ends, if it does so here and another may follow.
    end_mark      INTEGER,
    end_next      INTEGER,
    PRIMARY KEY (set_id, sequence)
) STRICT, WITHOUT ROWID;

CREATE INDEX volumes_by_medium ON volumes (medium_id, start_block, end_next);

-- One base or one generation in a set, numbered as in its manifest.
CREATE TABLE items (
    set_id       INTEGER NOT NULL REFERENCES sets ON DELETE CASCADE,
    position     INTEGER NOT NULL,
    size         INTEGER NOT NULL,
    stored       INTEGER NOT NULL,
    first_volume INTEGER NOT NULL,
    last_volume  INTEGER NOT NULL,
    address      INTEGER NOT NULL,
    objects      INTEGER NOT NULL,
    damaged      INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (set_id, position)
) STRICT, WITHOUT ROWID;

-- Where the files of a tree lie.
CREATE TABLE stretches (
    set_id       INTEGER NOT NULL,
    position     INTEGER NOT NULL,
    first_file   INTEGER NOT NULL,
    first_volume INTEGER NOT NULL,
    last_volume  INTEGER NOT NULL,
    address      INTEGER NOT NULL,
    objects      INTEGER NOT NULL,
    PRIMARY KEY (set_id, position, first_file),
    FOREIGN KEY (set_id, position) REFERENCES items ON DELETE CASCADE
) STRICT, WITHOUT ROWID;

-- The damaged pieces of an item whose others still serve: a tree's files, or else its objects.
CREATE TABLE flaws (
    set_id   INTEGER NOT NULL,
    position INTEGER NOT NULL,
    first    INTEGER NOT NULL,
    last     INTEGER NOT NULL CHECK (last >= first),
    PRIMARY KEY (set_id, position, first, last),
    FOREIGN KEY (set_id, position) REFERENCES items ON DELETE CASCADE
) STRICT, WITHOUT ROWID;

CREATE TABLE bases (
    set_id    INTEGER NOT NULL,
    position  INTEGER NOT NULL,
    stream_id INTEGER NOT NULL REFERENCES streams,
    database  TEXT NOT NULL,
    start     INTEGER NOT NULL,
    ready     INTEGER NOT NULL CHECK (ready >= start),
    digest    BLOB NOT NULL,
    detail    TEXT NOT NULL,
    -- For a salvaged base: when its generation was to close. One with another time is not the same generation.
    closed    INTEGER,
    PRIMARY KEY (set_id, position),
    FOREIGN KEY (set_id, position) REFERENCES items ON DELETE CASCADE
) STRICT, WITHOUT ROWID;

CREATE TABLE logs (
    set_id    INTEGER NOT NULL,
    position  INTEGER NOT NULL,
    stream_id INTEGER NOT NULL,
    number    INTEGER NOT NULL,
    PRIMARY KEY (set_id, position),
    FOREIGN KEY (set_id, position) REFERENCES items ON DELETE CASCADE,
    FOREIGN KEY (stream_id, number) REFERENCES generations
) STRICT, WITHOUT ROWID;

CREATE INDEX logs_by_generation ON logs (stream_id, number);

-- `logs` again, with neighbours that share a fate joined, so that planning never reads single generations.
CREATE TABLE runs (
    set_id       INTEGER NOT NULL REFERENCES sets ON DELETE CASCADE,
    stream_id    INTEGER NOT NULL REFERENCES streams,
    after        INTEGER NOT NULL,
    last         INTEGER NOT NULL CHECK (last > after),
    leap         INTEGER NOT NULL,
    stored       INTEGER NOT NULL,
    first_volume INTEGER NOT NULL,
    last_volume  INTEGER NOT NULL,
    damaged      INTEGER NOT NULL,
    PRIMARY KEY (set_id, stream_id, last)
) STRICT, WITHOUT ROWID;

-- A restore in place gave up data: the bases in sets up to last_set no longer justify a log-only backup.
CREATE TABLE write_offs (
    source_id INTEGER NOT NULL REFERENCES sources,
    database  TEXT NOT NULL,
    last_set  INTEGER NOT NULL,
    PRIMARY KEY (source_id, database)
) STRICT, WITHOUT ROWID;

-- Media that were erased, which the manifests on other media still name.
CREATE TABLE erased_media (uuid TEXT PRIMARY KEY) STRICT, WITHOUT ROWID;

-- Pool folders that were mount points when they were last written to.
CREATE TABLE mount_points (path TEXT PRIMARY KEY) STRICT, WITHOUT ROWID;

-- How long restores have taken, for the stored bytes of their plans.
CREATE TABLE timings (
    id      INTEGER PRIMARY KEY,
    source  TEXT NOT NULL,
    pool    TEXT NOT NULL,
    bytes   INTEGER NOT NULL,
    seconds REAL NOT NULL
) STRICT;

-- The last drill of each source. It has passed if there was no problem.
CREATE TABLE drills (
    source  TEXT PRIMARY KEY,
    time    INTEGER NOT NULL,
    seconds REAL NOT NULL,
    problem TEXT
) STRICT, WITHOUT ROWID;

-- One job for one source, or for all of its sources if that is empty.
CREATE TABLE duties (
    job          TEXT NOT NULL,
    source       TEXT NOT NULL,
    served       INTEGER NOT NULL,
    retry_at     INTEGER,
    failures     INTEGER NOT NULL,
    started      INTEGER,
    outcome      TEXT,
    message      TEXT NOT NULL,
    last_success INTEGER,
    PRIMARY KEY (job, source)
) STRICT, WITHOUT ROWID;

CREATE TABLE events (
    id      INTEGER PRIMARY KEY,
    time    INTEGER NOT NULL,
    number  INTEGER NOT NULL,
    level   TEXT NOT NULL,
    source  TEXT,
    set_id  INTEGER,
    message TEXT NOT NULL
) STRICT;

CREATE INDEX events_by_source ON events (source, number);
