-- Stretches a catalog with one SQLite full to 100,000 sets of 100 generations each, on 5,000 cartridges. Every 27th
-- set is a full, which makes one a day. As with log_copies = 2, each set has its predecessor's logs too, and two
-- cartridges take turns.
PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -500000;
CREATE TEMP TABLE n AS WITH RECURSIVE c(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM c WHERE i < 9999999) SELECT i FROM
    c;
CREATE TEMP TABLE t AS SELECT (strftime('%s') - 315000000) * 1000000 AS start;
CREATE TEMP TABLE s AS SELECT i + 1 AS id, i % 27 = 0 AS is_full, start + (i + 1) * 3150000000 AS time,
    max(i - 1, 0) * 100 AS after, (i + 1) * 100 AS last FROM n, t LIMIT 100000;
CREATE TEMP TABLE b AS SELECT * FROM bases;
DELETE FROM bases; DELETE FROM logs; DELETE FROM runs; DELETE FROM items; DELETE FROM volumes;
DELETE FROM sets; DELETE FROM media; DELETE FROM generations;
INSERT INTO generations (stream_id, number, digest, parent_number, parent_digest, closed, unread)
    SELECT 1, i + 1, zeroblob(32), nullif(i, 0), iif(i, zeroblob(32), NULL), start + (i + 1) * 31500000, '' FROM n, t;
UPDATE streams SET last = 10000000, last_closed = (SELECT max(time) FROM s);
UPDATE memberships SET last = 10000000;
INSERT INTO media (id, label, uuid, pool, file, barcode, created, family, sequence, block_size)
    SELECT i + 1, printf('T%05d', i), printf('00000000-0000-4000-8000-%012d', i), 'lto', NULL,
    NULL, start + i * 63000000000, i, 1, 262144 FROM n, t LIMIT 5000;
INSERT INTO sets (id, uuid, source_id, type, state, host, started, finished, point_stream, point_number, bytes_read,
    bytes_stored)
    SELECT id, printf('00000000-0000-4000-9000-%012d', id), 1, iif(is_full, 'full', 'incremental'), 'complete',
        'host', time, time + 9000000, 1, last, 3000000, 1000000 FROM s;
INSERT INTO volumes SELECT id, 1, (id - 1) / 40 * 2 + id % 2 + 1, id % 40 * 100, 0, NULL, NULL FROM s;
INSERT INTO items SELECT id, 0, 3000000000, 1000000000, 1, 1, 3, 700, 0 FROM s WHERE is_full;
INSERT INTO bases SELECT id, 0, 1, database, last, last, digest, detail, NULL FROM s, b WHERE is_full;
INSERT INTO logs SELECT id, i + 1, 1, after + i + 1 FROM s CROSS JOIN (SELECT i FROM n LIMIT 200) WHERE after + i <
    last;
INSERT INTO items SELECT set_id, position, 30000, 10000, 1, 1, position * 10, 1, 0 FROM logs;
INSERT INTO runs SELECT id, 1, after, last, 0, 2000000, 1, 1, 0 FROM s;
INSERT INTO events SELECT NULL, time, 213, 'info', 'data', id, 'backup complete' FROM s;
PRAGMA journal_mode = WAL;
