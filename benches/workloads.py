"""The data that the benchmarks back up. The same seed gives the same bytes."""

import os
import random
import shutil
import sqlite3
import subprocess
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

MESSAGES = 600_000
PG_BIN = Path(os.environ.get("LASTSET_PG_BIN") or max(Path("/usr/lib/postgresql").glob("*/bin")))
AS_POSTGRES = "setpriv --reuid=postgres --regid=postgres --init-groups"


def shell(script: str, folder: Path, given: str | None = None) -> str:
    done = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", script], cwd=folder, input=given, capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(f"{script}\n{done.stdout}{done.stderr}")
    return done.stdout


def messages() -> Iterator[tuple[int, int, str, bytes]]:
    """Bodies of a kilobyte that compress about as prose does, and on one in a hundred an attachment that does not."""
    dice = random.Random(1)
    words = ["".join(dice.choices("eeettaaooiinnsshrdlcumwfgyp", k=dice.randint(2, 9))) for _ in range(5000)]
    weights = [rank**-0.8 for rank in range(1, 5001)]
    passages = [" ".join(dice.choices(words, weights, k=78)) for _ in range(50_000)]
    for number in range(MESSAGES):
        attachment = dice.randbytes(0 if number % 100 else 25_000)
        yield number, dice.randrange(2000), dice.choice(passages) + dice.choice(passages), attachment


def sqlite(path: Path) -> None:
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE messages (id INTEGER PRIMARY KEY, mailbox, body)")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?)", (message[:3] for message in messages()))
        database.execute("CREATE INDEX by_mailbox ON messages (mailbox)")


@contextmanager
def cluster(folder: Path, script: Path | None) -> Iterator[str]:
    """A running server in `pg`. Yields the flags that reach it. `script` makes its data in place of `messages`."""
    shutil.chown(folder, "postgres")
    control, flags = f"{AS_POSTGRES} {PG_BIN}/pg_ctl -w -s -D pg -l server.log", f"-h {folder} -U postgres"
    shell(f"{AS_POSTGRES} {PG_BIN}/initdb -D pg --data-checksums -A trust -U postgres --locale=C", folder)
    with (folder / "pg/postgresql.conf").open("a") as config:
        config.write(f"listen_addresses = ''\nport = 5432\nunix_socket_directories = '{folder}'\nautovacuum = off\n")
        config.write("archive_mode = on\narchive_command = 'true'\n")
    shell(f"{control} start", folder)
    try:
        if script:
            shell(f"psql {flags} -v messages={MESSAGES} -f {script}", folder)
        else:
            rows = "".join(f"{n}\t{box}\t{body}\t\\\\x{extra.hex()}\n" for n, box, body, extra in messages())
            table = "CREATE TABLE messages (id bigint PRIMARY KEY, mailbox int, body text, attachment bytea)"
            shell(f"psql {flags} -c '{table}' -c 'COPY messages FROM STDIN'", folder, rows)
            shell(f"psql {flags} -c 'CREATE INDEX ON messages (mailbox)' -c 'VACUUM FREEZE' -c CHECKPOINT", folder)
        yield flags
    finally:
        shell(f"{control} stop -m immediate", folder)


def tree(path: Path) -> None:
    """This machine's headers and docs, and its libraries up to 470 MB in all."""
    path.mkdir()
    shell("cp -a /usr/include /usr/share/doc /usr/lib/python3 .; mkdir lib", path)
    room = 470_000_000 - size(path)
    for library in sorted(Path("/usr/lib").glob("*-linux-gnu/*.so*")):
        if not library.is_symlink() and library.is_file() and library.stat().st_size < min(room, 32 << 20):
            room -= Path(shutil.copy2(library, path / "lib")).stat().st_size


def size(path: Path) -> int:
    return sum(file.lstat().st_size for file in [path, *path.rglob("*")] if not file.is_dir())


def ten_years(catalog: Path) -> None:
    """Stretches a catalog with one SQLite full to 100,000 sets of 100 generations each, on 5,000 cartridges.

    Every 27th set is a full, which makes one a day. As with log_copies = 2, each set has its predecessor's logs too,
    and two cartridges take turns.
    """
    with closing(sqlite3.connect(catalog)) as database:
        database.executescript("""
            PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -500000;
            CREATE TEMP TABLE n AS WITH RECURSIVE c(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM c WHERE i < 9999999) SELECT i FROM c;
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
            INSERT INTO media SELECT i + 1, printf('T%05d', i), printf('00000000-0000-4000-8000-%012d', i), 'lto', NULL,
                NULL, start + i * 63000000000, i, 1, 262144, 'good', 0, NULL FROM n, t LIMIT 5000;
            INSERT INTO sets (id, uuid, source_id, type, state, host, started, finished, point_stream, point_number, bytes_read, bytes_stored)
                SELECT id, printf('00000000-0000-4000-9000-%012d', id), 1, iif(is_full, 'full', 'incremental'), 'complete',
                    'host', time, time + 9000000, 1, last, 3000000, 1000000 FROM s;
            INSERT INTO volumes SELECT id, 1, (id - 1) / 40 * 2 + id % 2 + 1, id % 40 * 100, 0, NULL, NULL FROM s;
            INSERT INTO items SELECT id, 0, 3000000000, 1000000000, 1, 1, 3, 700, 0 FROM s WHERE is_full;
            INSERT INTO bases SELECT id, 0, 1, database, last, last, digest, detail, NULL FROM s, b WHERE is_full;
            INSERT INTO logs SELECT id, i + 1, 1, after + i + 1 FROM s CROSS JOIN (SELECT i FROM n LIMIT 200) WHERE after + i < last;
            INSERT INTO items SELECT set_id, position, 30000, 10000, 1, 1, position * 10, 1, 0 FROM logs;
            INSERT INTO runs SELECT id, 1, after, last, 0, 2000000, 1, 1, 0 FROM s;
            INSERT INTO events SELECT NULL, time, 213, 'info', 'data', id, 'backup complete' FROM s;
            PRAGMA journal_mode = WAL;
        """)
