"""A data cartridge, kept in a file on the host."""

import bisect
import os
from struct import pack

BAD = 1 << 31  # in a length word: this record cannot be read


def span(word: int) -> int:
    """The bytes that the record with this length word takes in the image."""
    return 8 + (((word & ~BAD) + 1) & ~1) if word else 4


def unwritable_list(path: str) -> str:
    """The file that lists, one a line, the blocks of this image that cannot be written."""
    return path + ".unwritable"


class Cartridge:
    """A SIMH tape image: records are length, data, pad to even, length; 0 is a filemark."""

    def __init__(self, path: str) -> None:
        self.file = open(path, "r+b", buffering=0)
        self.fd = self.file.fileno()
        self.words: list[int] = []  # length word of each block or filemark
        self.starts = [0]  # its offset in the image, then that of end of data
        self.used = [0]  # data bytes before it
        self.marks: list[int] = []  # positions of the filemarks
        self.unwritable: set[int] = set()
        if os.path.exists(unwritable_list(path)):
            with open(unwritable_list(path)) as blocks:
                self.unwritable = set(map(int, blocks))
        size = os.fstat(self.fd).st_size
        while (start := self.starts[-1]) < size:
            head = os.pread(self.fd, 4, start)
            word = int.from_bytes(head, "little")
            if len(head) < 4 or os.pread(self.fd, 4, start + span(word) - 4) != head:
                self.index(BAD | 1)  # broken framing: one bad block, then nothing
                break
            self.index(word)

    def __len__(self) -> int:
        return len(self.words)

    def index(self, word: int) -> None:
        if not word:
            self.marks.append(len(self))
        self.words.append(word)
        self.starts.append(self.starts[-1] + span(word))
        self.used.append(self.used[-1] + (word & ~BAD))

    def files_before(self, at: int) -> int:
        return bisect.bisect_left(self.marks, at)

    def read(self, at: int) -> bytes:
        return os.pread(self.fd, self.words[at], self.starts[at] + 4)

    def cut(self, at: int) -> None:
        """Drop this block and everything after it."""
        if at < len(self):
            os.ftruncate(self.fd, self.starts[at])
            del self.words[at:], self.starts[at + 1 :], self.used[at + 1 :]
            del self.marks[self.files_before(at) :]

    def append(self, data: bytes | memoryview) -> None:
        """Add a block, or a filemark if `data` is empty."""
        word = pack("<I", len(data))
        parts = [word, data, bytes(len(data) & 1), word] if data else [word]
        if os.pwritev(self.fd, parts, self.starts[-1]) != span(len(data)):
            raise OSError("short write to a cartridge image")
        self.index(len(data))
