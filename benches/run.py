#!/usr/bin/env python3
"""Runs lastset beside the peers that are installed, and prints the tables of docs/performance.md. Needs root."""

import argparse
import json
import os
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import following
import trees
import workloads
from workloads import AS_POSTGRES, PG_BIN, shell, size

ROOT = Path(__file__).resolve().parent.parent


@dataclass
class Tool:
    """Its scripts back up into `store` and restore into `out`. Setting up is not timed."""

    name: str
    backup: str
    restore: str
    set_up: str = ":"


def ours(source: str, pool: str = "", name: str = "lastset") -> Tool:
    config = f"[sources.data]\n{source}\n[pools.disk]\nkind = 'disk'\npath = 'store'\n{pool}"
    set_up = f"lastset release data || :; rm -rf state; cat >lastset.toml <<END\n{config}\nEND\nlastset init"
    return Tool(name, "lastset backup data", "lastset restore data --into out --no-live-logs", set_up)


def seconds(script: str, folder: Path) -> float:
    os.sync()
    started = time.perf_counter()
    shell(f"{script}; sync -f .", folder)
    return time.perf_counter() - started


def measure(
    tools: list[Tool], folder: Path, rounds: int, check: str = ":", cold: bool = False
) -> dict[str, list[float]]:
    """Medians of backup time, stored MB and restore time. The tools take turns, so that noise hits them alike."""
    found: dict[str, list[tuple[float, float, float]]] = {tool.name: [] for tool in tools}
    for tool in tools * rounds:
        shell(f"rm -rf store/* out; mkdir -p store; {tool.set_up}", folder)
        # borg drops what it has read from the cache, which would handicap whoever comes next.
        shell("find . -path './tree/*' -type f -exec cat {} + >/dev/null", folder)
        drop_cache = "sync; echo 3 >/proc/sys/vm/drop_caches" if cold else ":"
        shell(drop_cache, folder)
        backup = seconds(tool.backup, folder)
        shell(drop_cache, folder)
        found[tool.name].append((backup, size((folder / "store").resolve()) / 1e6, seconds(tool.restore, folder)))
        shell(check if tool.name.startswith("lastset") else ":", folder)
    return {name: [statistics.median(column) for column in zip(*rows, strict=True)] for name, rows in found.items()}


def compare(title: str, tools: list[Tool], folder: Path, rounds: int, check: str, cold: bool = False) -> None:
    installed = [tool for tool in tools if shutil.which(tool.name.split()[0].lower())]
    found = measure(installed, folder, rounds, check, cold)
    print(f"\n| {title} | Backup | Stored | Restore |\n|---|---|---|---|")
    for name, (backup, stored, restore) in found.items():
        print(f"| {name} | {backup:.2f} s | {stored:.0f} MB | {restore:.2f} s |")
    own = found.pop("lastset")
    if best := [min(column) for column in zip(*found.values(), strict=True)]:
        ratios = (
            f"{best[0] / own[0]:.2f}x the speed | {own[1] / best[1]:.2f}x the size | {best[2] / own[2]:.2f}x the speed"
        )
        print(f"| **against the best** | {ratios} |")


SQLITE, FILES = "engine = 'sqlite'\ndatabases = ['mail.db']", "engine = 'files'\npaths = ['tree']"


def postgres_source(folder: Path) -> str:
    return f"engine = 'postgres'\nurl = 'host={folder} user=postgres'\ndata_dir = 'pg'"


def postgres(folder: Path, options: argparse.Namespace) -> None:
    with workloads.cluster(folder, options.sql) as flags:
        backrest = f"pgbackrest --config={folder}/backrest.conf --stanza=data"
        (folder / "backrest.conf").write_text(
            f"[global]\nrepo1-path={folder}/store\nlock-path={folder}/locks\nlog-level-file=off\n"
            f"process-max={os.cpu_count()}\ncompress-type=zst\ncompress-level=3\nrepo1-bundle=y\nstart-fast=y\n"
            f"[data]\npg1-path={folder}/pg\npg1-socket-path={folder}\n"
        )
        archive = f"psql {flags} -c \"ALTER SYSTEM SET archive_command = '%s'\" -c 'SELECT pg_reload_conf()'"
        compress = f"--compress=client-zstd:level=3,workers={os.cpu_count()}"
        basebackup = f"pg_basebackup {flags} -D store -c fast -Ft -X fetch {compress}"
        tools = [
            ours(postgres_source(folder)),
            Tool("pg_basebackup", f"{PG_BIN}/{basebackup}", "mkdir out; zstd -dc store/base.tar.zst | tar x -C out"),
            Tool(
                "pgBackRest",
                f"{AS_POSTGRES} {backrest} --type=full backup",
                f"{AS_POSTGRES} {backrest} --pg1-path={folder}/out restore; {archive % 'true'}",
                f"chown postgres store; {AS_POSTGRES} {backrest} stanza-create; "
                f"{archive % f'{backrest} archive-push %p'}",
            ),
        ]
        check = "biggest=$(cd pg; ls -S base/*/* | sed -n 1p); cmp pg/$biggest out/$biggest"
        compare(f"PostgreSQL, {size(folder / 'pg/base') / 1e6:.0f} MB", tools, folder, options.rounds, check)


def sqlite(folder: Path, options: argparse.Namespace) -> None:
    workloads.sqlite(folder / "mail.db")
    tools = [
        ours(SQLITE),
        Tool(
            "sqlite3 .backup, zstd -3",
            "sqlite3 mail.db '.backup copy.db'; zstd -q -3 -T0 --rm copy.db -o store/mail.zst",
            "mkdir out; zstd -qd store/mail.zst -o out/mail.db",
        ),
        # It changes the database, so it gets its own.
        Tool(
            "Litestream",
            "litestream replicate -once own.db file://$PWD/store",
            "mkdir out; litestream restore -o out/mail.db file://$PWD/store",
            "rm -rf own.db* .own.db*; cp mail.db own.db",
        ),
    ]
    compare(
        f"SQLite, {size(folder / 'mail.db') / 1e6:.0f} MB", tools, folder, options.rounds, "cmp mail.db out/mail.db"
    )


def tree(folder: Path, options: argparse.Namespace) -> None:
    workloads.tree(folder / "tree")
    os.environ |= {"RESTIC_PASSWORD": "none", "RESTIC_CACHE_DIR": f"{folder}/cache", "BORG_BASE_DIR": f"{folder}/cache"}
    tools = [
        ours(FILES),
        Tool("restic", "restic -r store backup tree", "restic -r store restore latest -t out", "restic -r store init"),
        Tool(
            "borg",
            "borg create -C zstd,3 store::one tree",
            "mkdir out; (cd out; borg extract ../store::one)",
            "rm -rf cache; borg init -e none store",
        ),
    ]
    count = sum(not path.is_dir() for path in (folder / "tree").rglob("*"))
    title = f"{count:,} files, {size(folder / 'tree') / 1e6:.0f} MB"
    check = "diff -r --no-dereference tree out/$PWD/tree"
    compare(title, tools, folder, options.rounds, check)
    compare("The same with a cold cache", tools, folder, options.rounds, check, cold=True)


def pools(folder: Path, options: argparse.Namespace) -> None:
    """What the options of a pool cost, and how fast the pipeline is when the medium is memory."""
    os.environ["LASTSET_IDENTITY"] = f"{folder}/key"
    key = json.loads(shell("lastset key new key --json", folder))["recipient"]
    workloads.sqlite(folder / "mail.db")
    workloads.tree(folder / "tree")
    print("\n| Backup of | Parity 3% | Encryption | No compression, into memory |\n|---|---|---|---|")
    with workloads.cluster(folder, options.sql), tempfile.TemporaryDirectory(dir="/dev/shm") as memory:
        sources = [
            ("SQLite", SQLITE, "mail.db"),
            ("the tree", FILES, "tree"),
            ("PostgreSQL", postgres_source(folder), "pg/base"),
        ]
        for name, source, data in sources:
            lines = ["", "parity = '3%'", f"recipients = ['{key}']"]
            tools = [ours(source, line, line) for line in lines]
            for tool in (*tools, raw := ours(source, "compression = 'none'")):
                tool.restore = ":"
            plain, parity, sealed = (row[0] for row in measure(tools, folder, options.rounds).values())
            shell(f"rm -rf store; ln -s {memory} store", folder)
            rate = size(folder / data) / 1e6 / measure([raw], folder, options.rounds)["lastset"][0]
            shell("rm -rf store/* store", folder)
            print(f"| {name} | {parity / plain - 1:+.0%} | {sealed / plain - 1:+.0%} | {rate:.0f} MB/s |")
    del os.environ["LASTSET_IDENTITY"]
    print(shell("cargo bench --quiet --bench pages", ROOT))


def growth(folder: Path, options: argparse.Namespace) -> None:
    """Needs 40 GB of disk."""

    def row(name: str, source: str, data: str) -> None:
        tool, cells, gigabytes = ours(source), [], size(folder / data) / 1e9
        shell(f"mkdir -p store; {tool.set_up}", folder)
        for script in (tool.backup, tool.restore):
            took = seconds(f"/usr/bin/time -o peak -f %M {script}", folder)
            cells.append(f"{took / gigabytes:.1f} s/GB, {int((folder / 'peak').read_text()) / 1000:.0f} MB")
        shell("rm -rf store out", folder)
        print(f"| {name}, {gigabytes:.1f} GB | {' | '.join(cells)} |")

    print("\n| Time and peak memory | Backup | Restore |\n|---|---|---|")
    workloads.sqlite(folder / "mail.db")
    for tables in (range(1), range(1, 15)):
        for number in tables:
            shell(
                f"sqlite3 mail.db 'PRAGMA journal_mode = OFF; CREATE TABLE t{number} AS SELECT * FROM messages'", folder
            )
        row("SQLite", SQLITE, "mail.db")
    shell("rm mail.db", folder)
    with workloads.cluster(folder, options.sql) as flags:
        for copies in ("", "{1..11}"):
            shell(
                f"for n in {copies}; do createdb {flags} -T postgres -S file_copy d$n; done",
                folder,
            )
            row("PostgreSQL", postgres_source(folder), "pg/base")


def history(folder: Path, options: argparse.Namespace) -> None:
    config = ours(f"{SQLITE}\nlog_copies = 2", "[pools.lto]\nkind = 'tape'\ndrive = '/dev/nst9'").set_up
    shell(
        f"sqlite3 mail.db 'CREATE TABLE t (v)'; {config}; lastset backup data -p disk; rm -r store/* state/logs", folder
    )
    shell("sqlite3 -bail state/catalog.db", folder, (ROOT / "benches/ten_years.sql").read_text())
    tmux = "tmux -f/dev/null -Stmux"

    def until(words: str) -> str:
        return f"until {tmux} capture-pane -p | grep -q '{words}'; do sleep 0.002; done"

    start, stop = f"{tmux} new-session -d -x120 -y40 lastset; {until('MAY DIE')}", f"{tmux} kill-server; rm -f tmux"
    cases = {
        "`plan`": (":", "lastset plan data", ":"),
        "`plan` to five years ago": (":", "lastset plan data --to gen:5000050", ":"),
        "`risk`": (":", "lastset risk || [ $? = 3 ]", ":"),
        "`status`": (":", "lastset status", ":"),
        "The terminal UI's first frame with data, with the start of tmux": (":", start, stop),
        "Its chain view": (start, f"{tmux} send-keys 2; {until('COMPLETE')}", stop),
    }
    print("\n| 100,000 sets, 10 million generations, 5,000 media | |\n|---|---|")
    for name, (before, script, after) in cases.items():
        times = []
        for _ in range(options.rounds):
            shell(before, folder)
            times.append(seconds(script, folder))
            shell(after, folder)
        print(f"| {name} | {statistics.median(times) * 1000:.0f} ms |")


def main() -> None:
    parts: dict[str, Callable[[Path, argparse.Namespace], None]]
    parts = {part.__name__: part for part in (postgres, sqlite, tree, pools, growth, history)}
    parts |= {
        part.__name__: part for part in (trees.changes, trees.memory, following.loss, following.cost, following.week)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"some of: {', '.join(parts)}")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--sql", type=lambda name: Path(name).resolve(), help="a psql script to fill the cluster with")
    options = parser.parse_args()
    shell("cargo build --release --locked", ROOT)
    os.environ["PATH"] = f"{ROOT}/target/release:{os.environ['PATH']}:{ROOT}/target/tools/bin"
    for name in options.parts:
        with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
            parts[name](Path(folder), options)


if __name__ == "__main__":
    main()
