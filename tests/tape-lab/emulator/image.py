"""`tape-lab image`: list or damage a cartridge between runs."""

import os
from collections.abc import Sequence
from itertools import pairwise
from struct import pack

from cartridge import BAD, Cartridge, unwritable_list


def files(tape: Cartridge) -> list[range]:
    """The data blocks of each file. The last is what follows the last filemark, and may be empty."""
    return [range(mark + 1, end) for mark, end in pairwise([-1, *tape.marks, len(tape)])]


def find_block(tape: Cartridge, place: str) -> int:
    """The position that BLOCK or FILE:BLOCK names."""
    file, _, block = place.rpartition(":")
    blocks = range(len(tape))
    if file:
        if not 0 <= int(file) <= len(tape.marks):
            raise ValueError(f"no file {file} on this cartridge")
        blocks = files(tape)[int(file)]
    if not 0 <= int(block) < len(blocks):
        raise ValueError(f"no block {place} on this cartridge")
    return blocks[int(block)]


def list_files(tape: Cartridge) -> None:
    for file, blocks in enumerate(files(tape)):
        if blocks.start == len(tape):
            break
        size = tape.used[blocks.stop] - tape.used[blocks.start]
        line = f"file {file}: starts at block {blocks.start}, {len(blocks)} blocks, {size} bytes"
        if blocks.stop == len(tape):
            line += ", no filemark"
        if bad := [at for at in blocks if tape.words[at] & BAD]:
            line += f", unreadable {bad}"
        print(line)
    print(f"end of data at block {len(tape)}")


def corrupt(tape: Cartridge, place: str, byte: int) -> None:
    at = find_block(tape, place)
    if not 0 <= byte < tape.words[at] & ~BAD:
        raise ValueError(f"block {place} has no byte {byte}")
    offset = tape.starts[at] + 4 + byte
    os.pwrite(tape.fd, bytes([os.pread(tape.fd, 1, offset)[0] ^ 0xFF]), offset)


def make_unreadable(tape: Cartridge, place: str) -> None:
    at = find_block(tape, place)
    if not tape.words[at]:
        raise ValueError(f"block {place} is a filemark")
    for offset in tape.starts[at], tape.starts[at + 1] - 4:
        os.pwrite(tape.fd, pack("<I", tape.words[at] | BAD), offset)


def make_unwritable(path: str, block: str) -> None:
    os.stat(path)  # the image must exist
    with open(unwritable_list(path), "a") as blocks:
        print(block, file=blocks)


def run(arguments: Sequence[str]) -> None:
    match arguments:
        case [path, "list"]:
            list_files(Cartridge(path))
        case [path, "corrupt", place]:
            corrupt(Cartridge(path), place, 0)
        case [path, "corrupt", place, byte]:
            corrupt(Cartridge(path), place, int(byte))
        case [path, "unreadable", place]:
            make_unreadable(Cartridge(path), place)
        case [path, "unwritable", block] if block.isdecimal():
            make_unwritable(path, block)
        case [path, "cut", place]:
            tape = Cartridge(path)
            tape.cut(find_block(tape, place))
        case _:
            raise ValueError("unknown image action (see --help)")
