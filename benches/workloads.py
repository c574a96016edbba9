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
