"""What following loses with the machine, what it costs, and what a week of it leaves behind."""

import argparse
import json
import os
import random
import signal
import sqlite3
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import workloads
from workloads import AS_POSTGRES, PG_BIN, shell

COMMITS_PER_SECOND = 200
SQLITE = "engine = 'sqlite'\ndatabases = ['app.db']"
POOL = "[pools.disk]\nkind = 'disk'\npath = 'store'\n"
DAY = 86_400
# The time in which a follower closes about that many generations, at one every 3 ms.
DAY_SECONDS = 320

# Commits one number, and returns whether that has worked.
Commit = Callable[[int], bool]


class Writer(threading.Thread):
    """Commits the numbers from 1 on, steadily or as fast as it can, until it is stopped or a commit fails."""

    def __init__(self, commit: Commit, rate: int | None) -> None:
        super().__init__(daemon=True)
        self.commit = commit
        self.rate = rate
        self.is_stopped = False
        # When each commit was acknowledged.
        self.times: list[float] = []
        self.start()

    def run(self) -> None:
        started = time.monotonic()
        while not self.is_stopped and self.commit(len(self.times) + 1):
            self.times.append(time.monotonic())
            if self.rate:
                time.sleep(max(0, started + len(self.times) / self.rate - time.monotonic()))

    def stop(self) -> None:
        self.is_stopped = True
        self.join()

    def seconds_lost(self, last_restored: int, killed: float) -> float:
        """How long before the kill the first commit was acknowledged that a restore lacks."""
        return max(0, killed - self.times[last_restored]) if last_restored < len(self.times) else 0


@contextmanager
def running(script: str, folder: Path) -> Iterator[int]:
    """Yields the id of the process, and kills it afterwards."""
    with (folder / "tool.log").open("a") as log:
        process = subprocess.Popen(["bash", "-c", script], cwd=folder, stdout=log, stderr=log, start_new_session=True)
    try:
        yield process.pid
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def configure(folder: Path, source: str, continuous: str, pools: str = POOL) -> None:
    (folder / "lastset.toml").write_text(f"[sources.data]\n{source}\ncontinuous = {{ {continuous} }}\n{pools}")
    shell("lastset init", folder)


def following_status(folder: Path) -> dict[str, Any]:
    return dict(json.loads(shell("lastset status --json", folder))["sources"][0]["following"])


def wait_for_pools(folder: Path) -> None:
    while True:
        status = following_status(folder)
        lags = [pool["seconds_behind"] for pool in status["pools"]]
        if status["state"] == "following" and all(lag is not None and lag < 2 for lag in lags):
            return
        time.sleep(0.2)


def open_application(folder: Path, synchronous: str) -> sqlite3.Connection:
    database = sqlite3.connect(folder / "app.db", isolation_level=None, check_same_thread=False, timeout=60)
    database.executescript(
        f"PRAGMA journal_mode = WAL; PRAGMA synchronous = {synchronous};"
        "CREATE TABLE IF NOT EXISTS t (id INTEGER PRIMARY KEY, v)"
    )
    return database


@dataclass
class Contender:
    name: str
    set_up: str
    run: str
    # Restores into `out`. The database is gone by then.
    restore: str
    continuous: str | None = None
    # The name under which the server waits for it.
    standby_name: str = ""


def ours(every: str) -> Contender:
    restore = "rm -r state; lastset media scan; lastset restore data --into out"
    return Contender(
        f"lastset, `every` {every}", ":", "exec lastset follow", restore, f"pool = 'disk', every = '{every}'"
    )


def litestream(every: str) -> Contender:
    replica = f"{{path: $PWD/store, sync-interval: {every}}}"
    config = f"dbs: [{{path: $PWD/app.db, monitor-interval: {every}, replica: {replica}}}]"
    return Contender(
        f"Litestream, both intervals {every}",
        f'echo "{config}" >litestream.yml',
        "exec litestream replicate -config litestream.yml",
        "mkdir out; litestream restore -o out/app.db file://$PWD/store",
    )


def run_until_killed(contender: Contender, folder: Path, seconds: float, commit: Commit) -> tuple[Writer, float]:
    """Returns the writer, which may be waiting for a commit, and the time of the kill."""
    with running(contender.run, folder):
        if contender.continuous is not None:
            wait_for_pools(folder)
        writer = Writer(commit, COMMITS_PER_SECOND)
        time.sleep(seconds)
        writer.is_stopped = True
        return writer, time.monotonic()


def lose_sqlite(contender: Contender, folder: Path, seconds: float) -> float:
    with closing(open_application(folder, "NORMAL")) as database:
        shell(contender.set_up, folder)
        if contender.continuous is not None:
            configure(folder, SQLITE, contender.continuous)
        insert = "INSERT INTO t VALUES (?, randomblob(200))"
        writer, killed = run_until_killed(
            contender, folder, seconds, lambda number: bool(database.execute(insert, [number]))
        )
        writer.stop()
    shell(f"rm -rf app.db* .app.db*; {contender.restore}", folder)
    count, last = shell("sqlite3 out/app.db 'SELECT count(*), coalesce(max(id), 0) FROM t'", folder).split("|")
    assert int(count) == int(last)
    return writer.seconds_lost(int(last), killed)


def receivewal(name: str, flags: str, standby_name: str) -> Contender:
    connection = "-h $PWD -U postgres"
    recover = "restore_command = 'cp ../wal/%f %p || cp ../wal/%f.partial %p'\\nsynchronous_standby_names = ''"
    return Contender(
        name,
        f"{PG_BIN}/pg_basebackup {connection} -D out -c fast --no-sync; mkdir wal",
        f"exec {PG_BIN}/pg_receivewal {connection} -D wal {flags}",
        f'echo -e "{recover}" >>out/postgresql.auto.conf; touch out/recovery.signal; chown -R postgres out wal',
        standby_name=standby_name,
    )


def lose_postgres(contender: Contender, folder: Path, seconds: float) -> float:
    control = f"{AS_POSTGRES} {PG_BIN}/pg_ctl -w -s -l server.log"
    (folder / "table.sql").write_text("CREATE TABLE t (id int PRIMARY KEY, v text)")
    with workloads.cluster(folder, folder / "table.sql") as flags:
        shell(contender.set_up, folder)
        if contender.continuous is not None:
            source = f"engine = 'postgres'\nurl = 'host={folder} user=postgres'\ndata_dir = 'pg'"
            configure(folder, source, contender.continuous)
            shell("lastset backup data", folder)
        setting = f"ALTER SYSTEM SET synchronous_standby_names = '{contender.standby_name}'"
        shell(f'psql {flags} -c "{setting}" -c "SELECT pg_reload_conf()"', folder)
        psql = subprocess.Popen(
            ["psql", *flags.split()],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
        )

        def commit(number: int) -> bool:
            assert psql.stdin and psql.stdout
            psql.stdin.write(f"INSERT INTO t VALUES ({number}, repeat('x', 200));\n".encode())
            return bool(psql.stdout.readline().startswith(b"INSERT"))

        writer, killed = run_until_killed(contender, folder, seconds, commit)
        psql.kill()
        psql.wait()
        writer.stop()
    shell(f"rm -r pg; {contender.restore}; {control} -D out start", folder)
    port = (folder / "out/postmaster.pid").read_text().splitlines()[3]
    query = f"psql {flags} -p {port} -Atc"
    shell(f"until {query} 'SELECT pg_is_in_recovery()' | grep -q f; do sleep 0.05; done", folder)
    count, last = shell(f"{query} 'SELECT count(*), coalesce(max(id), 0) FROM t'", folder).split("|")
    shell(f"{control} -D out stop -m immediate", folder)
    assert int(count) == int(last)
    if contender.standby_name and int(last) < len(writer.times):
        raise SystemExit(f"{contender.name} has lost an acknowledged commit")
    return writer.seconds_lost(int(last), killed)


def loss(folder: Path, options: argparse.Namespace) -> None:
    synchronous = Contender(
        "lastset as a synchronous standby, from its state folder",
        ":",
        "exec lastset follow",
        "lastset restore data --into out",
        "pool = 'disk'",
        "lastset",
    )
    peers = [
        receivewal("pg_receivewal", "", ""),
        receivewal("pg_receivewal, synchronous", "--synchronous", "pg_receivewal"),
    ]
    for title, lose, contenders in [
        ("SQLite", lose_sqlite, [ours("1s"), ours("250ms"), litestream("1s"), litestream("250ms")]),
        ("PostgreSQL", lose_postgres, [ours("1s"), ours("250ms"), synchronous, *peers]),
    ]:
        print(f"\n| Commits lost, {title} | Median | Worst |\n|---|---|---|")
        for contender in contenders:
            losses = []
            kills = options.rounds * 2
            for kill in range(kills):
                # The kills are spread over one second, since the loss depends on when the last shipment was.
                seconds = 2 + (kill + random.random()) / kills
                with tempfile.TemporaryDirectory(dir="/var/tmp") as machine:
                    losses.append(lose(contender, Path(machine), seconds))
            print(f"| {contender.name} | {statistics.median(losses):.2f} s | {max(losses):.2f} s |")


def process_figure(process: int, file: str, key: str) -> int:
    lines = Path(f"/proc/{process}/{file}").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key))


def cpu_share(process: int, seconds: float, meanwhile: Callable[[], None]) -> float:
    """The share of one core that a process and its children use in this time."""

    def used() -> float:
        fields = Path(f"/proc/{process}/stat").read_text().split()
        return sum(map(int, fields[13:17])) / os.sysconf("SC_CLK_TCK")

    before = used()
    started = time.monotonic()
    while time.monotonic() - started < seconds:
        meanwhile()
        time.sleep(0.1)
    return (used() - before) / (time.monotonic() - started)


def commit_rate(commit: Commit, seconds: float) -> float:
    writer = Writer(commit, None)
    time.sleep(seconds)
    writer.stop()
    return len(writer.times) / seconds


def cost_of_size(folder: Path, gigabytes: int) -> dict[str, str]:
    rows = gigabytes * 1_000_000
    fill = f"INSERT INTO t SELECT value, zeroblob(700) || randomblob(300) FROM generate_series(1, {rows})"
    shell(f"sqlite3 app.db 'PRAGMA journal_mode = OFF; CREATE TABLE t (id INTEGER PRIMARY KEY, v); {fill}'", folder)
    figures = {}
    with closing(open_application(folder, "FULL")) as database:

        def commit(_: int) -> bool:
            return bool(database.execute("UPDATE t SET v = randomblob(900) WHERE id = ?", [random.randint(1, rows)]))

        configure(folder, SQLITE, "pool = 'disk'")
        shell("lastset backup data; sync", folder)
        alone_before = commit_rate(commit, 8)
        with running("exec lastset follow", folder) as follower:
            wait_for_pools(folder)
            writer = Writer(commit, COMMITS_PER_SECOND)
            wal_sizes: list[int] = []
            share = cpu_share(follower, 70, lambda: wal_sizes.append((folder / "app.db-wal").stat().st_size))
            writer.stop()
            figures["Share of a core"] = f"{share:.1%}"
            figures["Peak memory"] = f"{process_figure(follower, 'status', 'VmHWM') / 1000:.0f} MB"
            figures["Commits a second"] = f"{len(writer.times) / (writer.times[-1] - writer.times[0]):.0f}"
            figures["Largest WAL"] = f"{max(wal_sizes) / 1e6:.1f} MB"

            time.sleep(5)
            written = process_figure(follower, "io", "write_bytes")
            figures["Idle: share of a core"] = f"{cpu_share(follower, 20, lambda: None):.1%}"
            figures["Idle: bytes written"] = str(process_figure(follower, "io", "write_bytes") - written)
            followed = commit_rate(commit, 16)
        alone = (alone_before + commit_rate(commit, 8)) / 2
        figures["Commits a second flat out, followed and not"] = f"{followed:.0f} and {alone:.0f}"
    shell("rm -r app.db* store state", folder)
    return figures


def cost(folder: Path, options: argparse.Namespace) -> None:
    """Needs 20 GB of disk."""
    small, large = cost_of_size(folder, 1), cost_of_size(folder, 10)
    print(f"\n| Following {COMMITS_PER_SECOND} commits a second | 1 GB | 10 GB |\n|---|---|---|")
    for name in small:
        print(f"| {name} | {small[name]} | {large[name]} |")


def median_seconds(script: str, folder: Path, rounds: int) -> float:
    times = []
    for _ in range(rounds):
        started = time.perf_counter()
        shell(script, folder)
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def follow_for_a_week(folder: Path, pools: str) -> int:
    """Lets a day pass in the time that 86,400 generations take. Returns the last number that was committed."""
    with closing(open_application(folder, "OFF")) as database:
        update = "INSERT OR REPLACE INTO t VALUES (?1 % 1000, ?1)"
        continuous = f"pool = ['plain', 'encrypted'], every = '3ms', fold_after = '{DAY_SECONDS}s'"
        configure(folder, SQLITE, continuous, pools)
        with running("exec lastset follow", folder):
            wait_for_pools(folder)
            writer = Writer(lambda number: bool(database.execute(update, [number])), 1000)
            started = time.monotonic()
            while (generation := following_status(folder)["generation"]) < 7 * DAY:
                time.sleep(5)
            writer.stop()
            days = (time.monotonic() - started) / DAY_SECONDS
            wait_for_pools(folder)
            time.sleep(0.5)
    print(f"\n{generation:,} generations in {days:.1f} times `fold_after`.")
    return len(writer.times)


def week(folder: Path, options: argparse.Namespace) -> None:
    """Takes 40 minutes. It runs in memory, where syncs cost nothing, and is measured on the disk."""
    key = json.loads(shell("lastset key new key --json", folder))["recipient"]
    plain = "[pools.plain]\nkind = 'disk'\npath = 'plain'\n"
    encrypted = f"[pools.encrypted]\nkind = 'disk'\npath = 'encrypted'\nrecipients = ['{key}']\n"
    with tempfile.TemporaryDirectory(dir="/dev/shm") as memory:
        last = follow_for_a_week(Path(memory), plain + encrypted)
        shell(f"cp -a {memory}/. .", folder)
    print("\n| After a week | Files | `plan` | Scan on a bare machine | Restore there |\n|---|---|---|---|---|")
    for name, pool in [("plain", plain), ("encrypted", encrypted)]:
        plan = median_seconds(f"lastset plan data --pool {name} --no-live-logs", folder, options.rounds)
        bare = folder / f"bare-{name}"
        shell(f"mkdir {bare}; cp -a {name} {bare}", folder)
        (bare / "lastset.toml").write_text(pool)
        scan = median_seconds("lastset media scan", bare, 1)
        restore = median_seconds("lastset restore data --into out --identity ../key", bare, 1)
        assert int(shell("sqlite3 out/app.db 'SELECT max(v) FROM t'", bare)) == last
        files = len(list((folder / name).iterdir()))
        print(f"| {name.capitalize()} | {files} | {plan * 1000:.0f} ms | {scan:.1f} s | {restore:.1f} s |")
