"""What everyday changes of a tree add to a pool, beside restic, and how much memory the largest trees take."""

import argparse
import os
import time
from pathlib import Path

import workloads
from workloads import shell, size

SET_UP = "lastset init --files tree --disk store --name data"
RANDOM = "openssl enc -aes-128-ctr -pass pass:{} -nosalt -pbkdf2 </dev/zero 2>/dev/null | head -c {} || :"
CHANGES = {
    "A folder of libraries is renamed": "mv lib libraries",
    "`chown -R` of all": "chown -R nobody .",
    "4 KiB change in a disk image of 500 MB": "dd if=/dev/urandom of=disk.img bs=4K seek=60000 count=1 conv=notrunc",
    "100 kB of mail are appended to an mbox of 100 MB": "head -c 75000 /dev/urandom | base64 >>mbox",
}


def changes(folder: Path, options: argparse.Namespace) -> None:
    workloads.tree(folder / "tree")
    shell(f"({RANDOM.format('image', 500_000_000)}) >disk.img", folder / "tree")
    shell(f"({RANDOM.format('mail', 74_000_000)}) | base64 >mbox", folder / "tree")
    os.environ |= {"RESTIC_PASSWORD": "none", "RESTIC_CACHE_DIR": f"{folder}/cache"}
    shell(f"{SET_UP}; lastset backup data; restic -r peer init; restic -r peer backup tree", folder)
    print("\n| Added to the pool when | lastset | restic |\n|---|---|---|")
    for name, change in CHANGES.items():
        shell(change, folder / "tree")
        cells = []
        for store, backup in [("store", "lastset backup data -t incremental"), ("peer", "restic -r peer backup tree")]:
            before = size(folder / store)
            shell(backup, folder)
            cells.append(f"{(size(folder / store) - before) / 1e6:.1f} MB")
        print(f"| {name} | {' | '.join(cells)} |")
    shell("lastset restore data --into out; diff -r --no-dereference tree out/$PWD/tree", folder)


def make_million_files(tree: Path) -> None:
    for outer in range(1000):
        (tree / f"{outer:03}").mkdir(parents=True)
        for inner in range(1000):
            (tree / f"{outer:03}/message-{inner:03}.eml").write_text(f"Subject: {outer} {inner}\n" * 20)


def make_large_file(tree: Path) -> None:
    """Half of it does not compress, and half is zeros that are no hole."""
    tree.mkdir()
    shell(f"({RANDOM.format('large', 5_000_000_000)}) >image; head -c 5000000000 /dev/zero >>image", tree)


def time_and_memory(script: str, folder: Path) -> str:
    started = time.perf_counter()
    shell(f"/usr/bin/time -o peak -f %M {script}", folder)
    return f"{time.perf_counter() - started:.0f} s, {int((folder / 'peak').read_text()) / 1000:.0f} MB"


def memory(folder: Path, options: argparse.Namespace) -> None:
    """Needs 30 GB of disk."""
    commands = ["backup data", "backup data", "backup data -t incremental", "restore data --into out"]
    commands.append("restore data --overwrite")
    print("\n| Time and peak memory | First full | Next full | Incremental | Restore | In place, all equal |")
    print("|---|---|---|---|---|---|")
    for name, make in [("A million files", make_million_files), ("One file of 10 GB", make_large_file)]:
        make(folder / "tree")
        shell(SET_UP, folder)
        print(f"| {name} | {' | '.join(time_and_memory(f'lastset {command}', folder) for command in commands)} |")
        shell("diff -r tree out/$PWD/tree; rm -r tree out store state lastset.toml", folder)
