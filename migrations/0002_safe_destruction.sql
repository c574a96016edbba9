-- Foreign keys are off while this runs, so that a table can be rebuilt under the rows that refer to it.

-- `state` held a medium's health and its whereabouts in one word, so that each mark overwrote the other. And the id of
-- a deleted medium went to the next one, even while a running command still used it.
CREATE TABLE new_media (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    label      TEXT NOT NULL UNIQUE COLLATE NOCASE,
    uuid       TEXT NOT NULL UNIQUE,
    pool       TEXT NOT NULL,
    -- A name in the pool's folder, or an absolute path outside any pool; NULL for a cartridge.
    file       TEXT,
    barcode    TEXT,
    created    INTEGER NOT NULL,
    family     INTEGER NOT NULL,
    sequence   INTEGER NOT NULL,
    block_size INTEGER NOT NULL,
    -- sound, damaged or bad.
    health     TEXT NOT NULL DEFAULT 'sound',
    -- onsite, offsite or lost.
    custody    TEXT NOT NULL DEFAULT 'onsite',
    -- Nothing more is appended, whatever room it has.
    sealed     INTEGER NOT NULL DEFAULT 0,
    verified   INTEGER
) STRICT;

INSERT INTO new_media (
    id, label, uuid, pool, file, barcode, created, family, sequence, block_size, health, custody, sealed, verified)
SELECT id, label, uuid, pool, file, barcode, created, family, sequence, block_size,
    iif(state IN ('damaged', 'bad'), state, 'sound'), iif(state IN ('offsite', 'lost'), state, 'onsite'), sealed, verified
FROM media;

DROP TABLE media;
ALTER TABLE new_media RENAME TO media;

-- A mark has hidden this damage. The items still know of it.
UPDATE media SET health = 'damaged' WHERE health = 'sound' AND custody != 'onsite' AND EXISTS (
    SELECT 1 FROM volumes JOIN items USING (set_id)
    WHERE medium_id = media.id AND volumes.sequence BETWEEN first_volume AND last_volume
    AND (damaged OR EXISTS (SELECT 1 FROM flaws WHERE (flaws.set_id, flaws.position) = (items.set_id, items.position))));

-- 'deleting' while its file is being deleted; 'erased' once it has been given up while its file was out of reach;
-- 'requested' if it is to be judged again and erased when its file is back.
ALTER TABLE media ADD COLUMN disposal TEXT;
-- Another medium has been found under its file name, so that name and a size are no proof that it is there.
ALTER TABLE media ADD COLUMN suspect INTEGER NOT NULL DEFAULT 0;

-- When it expired. A set that version 1 expired has no such time, and is judged again before its medium goes.
ALTER TABLE sets ADD COLUMN expired INTEGER;
-- The state that an expired set can go back to. It keeps its items until its media are gone.
ALTER TABLE sets ADD COLUMN state_before TEXT;
-- Whether it went by `media erase` rather than by a retention.
ALTER TABLE sets ADD COLUMN erased INTEGER NOT NULL DEFAULT 0;
-- It went because a volume of it was erased unseen. That may turn up, so the other volumes wait for the operator.
ALTER TABLE sets ADD COLUMN remnant INTEGER NOT NULL DEFAULT 0;

-- The operator has vouched for the clock up to this time, when this was the source's last set.
ALTER TABLE sources ADD COLUMN clock_trusted INTEGER;
ALTER TABLE sources ADD COLUMN clock_trusted_set INTEGER;

-- A source had one record, so that each drill hid the failure of another.
CREATE TABLE new_drills (
    source      TEXT NOT NULL,
    time        INTEGER NOT NULL,
    seconds     REAL NOT NULL,
    problem     TEXT,
    -- Those that it was run with.
    flags       TEXT NOT NULL DEFAULT '',
    -- How many files it could not restore.
    left_out    INTEGER NOT NULL DEFAULT 0,
    -- In JSON.
    not_checked TEXT NOT NULL DEFAULT '[]',
    -- The only pool that it read.
    pool        TEXT,
    -- The flags of the drill that reads all of the source from the same places. Its pass ends this one's failure.
    scope       TEXT NOT NULL DEFAULT '',
    PRIMARY KEY (source, flags)
) STRICT, WITHOUT ROWID;

INSERT INTO new_drills (source, time, seconds, problem) SELECT source, time, seconds, problem FROM drills;
DROP TABLE drills;
ALTER TABLE new_drills RENAME TO drills;

-- A scan has found sets that the catalog did not know, and so may have to find more in these pools. A pool that has been
-- scanned stays here, so that it is asked for only once.
CREATE TABLE pools_to_scan (name TEXT PRIMARY KEY, is_done INTEGER NOT NULL) STRICT, WITHOUT ROWID;

-- A backup of this stream was taken when that other one had ended, at this generation.
CREATE TABLE successions (
    stream_id INTEGER NOT NULL REFERENCES streams,
    signature TEXT NOT NULL,
    branch    INTEGER NOT NULL,
    number    INTEGER NOT NULL,
    PRIMARY KEY (stream_id, signature, branch)
) STRICT, WITHOUT ROWID;

-- Sets that disagree with others on what a generation is, because its number was given out twice.
CREATE TABLE clashes (
    set_id    INTEGER PRIMARY KEY REFERENCES sets ON DELETE CASCADE,
    -- The first generation of the set that does not fit, with the digest that the set has for it.
    stream_id INTEGER NOT NULL REFERENCES streams,
    number    INTEGER NOT NULL,
    digest    BLOB NOT NULL,
    -- The source's next full, once there has been one.
    closed_by INTEGER
) STRICT;

-- For a WAL segment: no later one of its timeline has a commit from before this time.
ALTER TABLE generations ADD COLUMN covered_until INTEGER;

-- The generations that replay cannot get through. The detail of each says why.
CREATE TABLE breaks (
    stream_id INTEGER NOT NULL REFERENCES streams,
    number    INTEGER NOT NULL,
    PRIMARY KEY (stream_id, number)
) STRICT, WITHOUT ROWID;
