-- Whether a follower has shipped the set. Such a set leaves no row behind when its media go.
ALTER TABLE sets ADD COLUMN followed INTEGER NOT NULL DEFAULT 0;

-- The items whose log reaches further back than one generation, or could: the logs of following.
CREATE TABLE spans (
    set_id       INTEGER NOT NULL,
    position     INTEGER NOT NULL,
    after_number INTEGER NOT NULL CHECK (after_number >= 0),
    after_digest BLOB NOT NULL,
    -- A folded log leads only to its last generation. Any other has each generation as a step.
    is_folded    INTEGER NOT NULL,
    PRIMARY KEY (set_id, position),
    FOREIGN KEY (set_id, position) REFERENCES items ON DELETE CASCADE
) STRICT, WITHOUT ROWID;

-- The items that are a stretch of a WAL segment that was still open. Such a segment is no generation yet.
CREATE TABLE pieces (
    set_id      INTEGER NOT NULL,
    position    INTEGER NOT NULL,
    stream_id   INTEGER NOT NULL REFERENCES streams,
    number      INTEGER NOT NULL,
    end_offset  INTEGER NOT NULL,
    -- The segment as far as the end of the piece, in JSON.
    description TEXT NOT NULL,
    PRIMARY KEY (set_id, position),
    FOREIGN KEY (set_id, position) REFERENCES items ON DELETE CASCADE
) STRICT;

-- The folded logs that are known to have existed, wherever they are now.
CREATE TABLE folds (
    stream_id INTEGER NOT NULL REFERENCES streams,
    last      INTEGER NOT NULL,
    after     INTEGER NOT NULL CHECK (after < last),
    PRIMARY KEY (stream_id, last)
) STRICT, WITHOUT ROWID;

-- The generations of a followed source at which a roll or a backup has checked the structure of every database.
CREATE TABLE checks (
    stream_id INTEGER NOT NULL REFERENCES streams,
    number    INTEGER NOT NULL,
    PRIMARY KEY (stream_id, number)
) STRICT, WITHOUT ROWID;
