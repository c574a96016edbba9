"""What a drive remembers of its errors, and the LOG SENSE pages that report it (SPC, SSC)."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from struct import pack

import scsi
from memory import Memory
from scsi import Check

SUPPORTED_PAGES = 0x00
WRITE_ERRORS = 0x02
READ_ERRORS = 0x03
DIAGNOSTICS = 0x16
VOLUME_STATISTICS = 0x17
TAPE_ALERT = 0x2E
PAGES = (SUPPORTED_PAGES, WRITE_ERRORS, READ_ERRORS, DIAGNOSTICS, VOLUME_STATISTICS, TAPE_ALERT)

# TapeAlert flags.
HARD_ERROR = 3
CLEAN_NOW = 20
EXPIRED_CLEANER = 22

COUNTER, BINARY_LIST = 0x00, 0x03  # parameter formats
MOST_DIAGNOSTICS = 12

Parameters = dict[int, bytes]


@dataclass
class ErrorCounters:
    """The totals for one direction, reading or writing, since the cartridge was loaded."""

    corrected: float = 0  # The fraction is kept, so that small blocks add up.
    processed: int = 0
    uncorrected: int = 0

    def count(self, size: int, errors_per_mib: float) -> None:
        self.processed += size
        self.corrected += errors_per_mib * size / (1 << 20)

    def parameters(self) -> Parameters:
        return {
            0x0003: pack(">I", min(int(self.corrected), 0xFFFFFFFF)),
            0x0005: pack(">Q", self.processed),
            0x0006: pack(">I", self.uncorrected),
        }


@dataclass
class Diagnostic:
    """An entry of page 16h. Two entries are equal if they have the same error on the same cartridge."""

    key: int
    code: int
    barcode: str
    operation: int = field(compare=False)
    repeated: bool = field(default=False, compare=False)

    def value(self) -> bytes:
        barcode = self.barcode.encode().ljust(32)
        return pack(">9xBH12xB3x32s8x", self.repeated << 7 | self.key, self.code, self.operation, barcode)


class DriveLog:
    def __init__(self) -> None:
        self.writes = ErrorCounters()
        self.reads = ErrorCounters()
        self.alerts: set[int] = set()
        self.diagnostics: deque[Diagnostic] = deque(maxlen=MOST_DIAGNOSTICS)  # newest first

    def start_cartridge(self) -> None:
        """Forget all that concerns the last cartridge. The diagnostic entries stay."""
        self.writes = ErrorCounters()
        self.reads = ErrorCounters()
        self.alerts.clear()

    def set_alerts(self, flags: Iterable[float]) -> None:
        self.alerts.update(map(int, flags))

    def note_failure(self, check: Check, operation: int, barcode: str) -> None:
        if check.key not in (scsi.MEDIUM_ERROR, scsi.HARDWARE_ERROR, scsi.ABORTED):
            return
        if check.code in (scsi.READ_ERROR, scsi.WRITE_ERROR):
            counters = self.reads if check.code == scsi.READ_ERROR else self.writes
            counters.uncorrected += 1
            self.alerts.add(HARD_ERROR)
        entry = Diagnostic(check.key, check.code, barcode, operation)
        if self.diagnostics and self.diagnostics[0] == entry:
            self.diagnostics[0].repeated = True
        else:
            self.diagnostics.appendleft(entry)

    def take_alerts(self) -> Parameters:
        flags = {flag: bytes([flag in self.alerts]) for flag in range(1, 65)}
        self.alerts.clear()
        return flags

    def page(self, code: int, first: int, memory: Memory | None) -> bytes:
        """One of PAGES, from the parameter `first` on. `memory` is that of the cartridge in the drive."""
        if code == SUPPORTED_PAGES:
            body = bytes(PAGES)
        elif code == WRITE_ERRORS:
            body = encode(self.writes.parameters(), COUNTER, first)
        elif code == READ_ERRORS:
            body = encode(self.reads.parameters(), COUNTER, first)
        elif code == DIAGNOSTICS:
            body = encode(dict(enumerate(entry.value() for entry in self.diagnostics)), BINARY_LIST, first)
        elif code == VOLUME_STATISTICS:
            body = encode(volume_statistics(memory), BINARY_LIST, first)
        else:
            body = encode(self.take_alerts(), COUNTER, first)
        return pack(">BxH", code, len(body)) + body


def volume_statistics(memory: Memory | None) -> Parameters:
    """Parameter 0000h tells whether the page is valid, which needs a cartridge."""
    if memory is None:
        return {0x0000: b"\x00"}
    return {
        0x0000: b"\x01",
        0x0001: pack(">I", memory.loads),
        0x0101: pack(">I", memory.beginning_passes),
        0x0102: pack(">I", memory.middle_passes),
    }


def encode(parameters: Parameters, form: int, first: int) -> bytes:
    return b"".join(pack(">HBB", code, form, len(value)) + value for code, value in parameters.items() if code >= first)
