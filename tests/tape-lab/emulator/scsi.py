"""Sense data, and the SCSI commands that drive and changer share (SPC)."""

from abc import ABC, abstractmethod
from struct import pack
from typing import ClassVar, NamedTuple

# Sense keys, and the flags that share their byte.
RECOVERED = 1
NOT_READY = 2
MEDIUM_ERROR = 3
HARDWARE_ERROR = 4
ILLEGAL = 5
ATTENTION = 6
PROTECT = 7
BLANK = 8
ABORTED = 11
OVERFLOW = 13
FILEMARK, EOM, WRONG_LENGTH = 0x80, 0x40, 0x20

# Additional sense codes: ASC in the high byte, ASCQ in the low.
FILEMARK_DETECTED = 0x0001
END_OF_MEDIUM = 0x0002
BEGINNING_OF_MEDIUM = 0x0004
END_OF_DATA = 0x0005
CLEANING_REQUESTED = 0x0017
BECOMING_READY = 0x0401
DOOR_OPEN = 0x0483
WRITE_ERROR = 0x0C00
READ_ERROR = 0x1100
END_OF_DATA_NOT_FOUND = 0x1403
POSITIONING_ERROR = 0x1501
BAD_PARAMETER_LENGTH = 0x1A00
UNKNOWN_COMMAND = 0x2000
BAD_ELEMENT_ADDRESS = 0x2101
BAD_CDB_FIELD = 0x2400
BAD_PARAMETER = 0x2600
WRITE_PROTECTED = 0x2700
MEDIUM_CHANGED = 0x2800
POWER_ON = 0x2900
DEVICE_RESET = 0x2903
INCOMPATIBLE_MEDIUM = 0x3000
CLEANING_CARTRIDGE_INSTALLED = 0x3003
WORM_OVERWRITE = 0x300C
NO_MEDIUM = 0x3A00
PAST_BEGINNING_OF_MEDIUM = 0x3B0C
DESTINATION_FULL = 0x3B0D
SOURCE_EMPTY = 0x3B0E
INTERNAL_FAILURE = 0x4400
LOAD_FAILED = 0x5300
REMOVAL_PREVENTED = 0x5302
HELD_BY_DRIVE = 0x5303

# INQUIRY, REQUEST SENSE and REPORT LUNS work in any state of a device.
ALWAYS_ANSWERED = (0x12, 0x03, 0xA0)


def number(data: bytes | memoryview, signed: bool = False) -> int:
    return int.from_bytes(data, "big", signed=signed)


class Check(Exception):
    """CHECK CONDITION; `code` is ASC and ASCQ, `data` what was read before it."""

    def __init__(self, key: int, code: int, info: int | None = None, data: bytes | bytearray = b"") -> None:
        self.key = key & 15
        self.code = code
        self.data = data
        self.sense = pack(">BxBiB4xH4x", 0x70 if info is None else 0xF0, key, info or 0, 10, code)


class Modes(NamedTuple):
    """The parts of a MODE SENSE reply."""

    flags: int
    descriptor: bytes
    pages: dict[int, bytes]


class Device(ABC):
    """A SCSI target. COMMANDS names the handler of each operation code; it takes the CDB and the data sent with it."""

    TYPE: ClassVar[int]
    PRODUCT: ClassVar[bytes]
    COMMANDS: ClassVar[dict[int, str]] = {
        0x00: "test_ready",
        0x03: "request_sense",
        0x12: "inquiry",
        0x1A: "mode_sense",
        0x1E: "prevent_removal",
        0x5A: "mode_sense",
        0xA0: "report_luns",
    }

    def __init__(self, serial: bytes) -> None:
        self.serial = serial
        self.attention: int | None = POWER_ON
        self.locked = False

    @abstractmethod
    def modes(self) -> Modes: ...

    @abstractmethod
    def test_ready(self, _cdb: bytes, _data: memoryview) -> None: ...

    def execute(self, cdb: bytes, data: memoryview) -> bytes | bytearray:
        if self.attention and cdb[0] not in ALWAYS_ANSWERED:
            code, self.attention = self.attention, None
            raise Check(ATTENTION, code)
        if cdb[0] not in self.COMMANDS:
            raise Check(ILLEGAL, UNKNOWN_COMMAND)
        return getattr(self, self.COMMANDS[cdb[0]])(cdb, data) or b""

    def reset(self) -> None:
        self.attention, self.locked = DEVICE_RESET, False

    def request_sense(self, cdb: bytes, _data: memoryview) -> bytes:
        return Check(0, 0).sense[: cdb[4]]

    def report_luns(self, _cdb: bytes, _data: memoryview) -> bytes:
        return pack(">I12x", 8)

    def prevent_removal(self, cdb: bytes, _data: memoryview) -> None:
        self.locked = bool(cdb[4] & 1)

    def name(self) -> bytes:
        return b"TAPELAB " + self.PRODUCT.ljust(16)

    def designator(self) -> bytes:
        return bytes([2, 1, 0, 34]) + self.name() + self.serial

    def inquiry(self, cdb: bytes, _data: memoryview) -> bytes:
        pages = {0x00: b"\x00\x80\x83", 0x80: self.serial, 0x83: self.designator()}
        if not cdb[1] & 1:
            reply = bytes([self.TYPE, 0x80, 5, 2, 31, 0, 0, 0]) + self.name() + b"0001"
        elif cdb[2] in pages:
            reply = pack(">BBH", self.TYPE, cdb[2], len(pages[cdb[2]])) + pages[cdb[2]]
        else:
            raise Check(ILLEGAL, BAD_CDB_FIELD)
        return reply[: number(cdb[3:5])]

    def mode_sense(self, cdb: bytes, _data: memoryview) -> bytes:
        flags, descriptor, pages = self.modes()
        wanted = cdb[2] & 0x3F
        if wanted not in (0, 0x3F, *pages):
            raise Check(ILLEGAL, BAD_CDB_FIELD)
        body = descriptor = b"" if cdb[1] & 8 else descriptor
        for code, page in pages.items():
            if wanted in (code, 0x3F):
                body += bytes([code, len(page)]) + page
        if cdb[0] == 0x1A:
            return (pack("BxBB", len(body) + 3, flags, len(descriptor)) + body)[: cdb[4]]
        return (pack(">HxB2xH", len(body) + 6, flags, len(descriptor)) + body)[: number(cdb[7:9])]
