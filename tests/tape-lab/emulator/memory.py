"""The memory chip of a cartridge (MAM): its counts of use, and the reply to READ ATTRIBUTE."""

import zlib
from contextlib import suppress
from struct import pack

BINARY, ASCII = 0, 1  # attribute formats
READ_ONLY = 0x80
WORM_MEDIUM = 0x80


class Memory:
    """The counts are kept beside the image, as `LOADS BEGINNING_PASSES MIDDLE_PASSES` in IMAGE.usage."""

    def __init__(self, image: str, barcode: str) -> None:
        self.path = image + ".usage"
        self.serial = f"{zlib.crc32(barcode.encode()):010}"
        self.loads = self.beginning_passes = self.middle_passes = 0
        with suppress(OSError, ValueError), open(self.path) as file:
            self.loads, self.beginning_passes, self.middle_passes = map(int, file.read().split())

    def save(self) -> None:
        with open(self.path, "w") as file:
            print(self.loads, self.beginning_passes, self.middle_passes, file=file)

    def count_load(self) -> None:
        self.loads += 1
        self.save()

    def count_passes(self, *, beginning: bool, middle: bool) -> None:
        if beginning or middle:
            self.beginning_passes += beginning
            self.middle_passes += middle
            self.save()

    def attributes(self, first: int, *, remaining_mib: int, maximum_mib: int, worm: bool) -> bytes:
        """The attributes whose identifier is `first` or higher."""
        values = {
            0x0000: (BINARY, pack(">Q", remaining_mib)),
            0x0001: (BINARY, pack(">Q", maximum_mib)),
            0x0003: (BINARY, pack(">Q", self.loads)),
            0x0401: (ASCII, self.serial.encode().ljust(32)),
            0x0408: (BINARY, bytes([WORM_MEDIUM if worm else 0])),
        }
        body = b""
        for identifier, (form, value) in values.items():
            if identifier >= first:
                body += pack(">HBH", identifier, READ_ONLY | form, len(value)) + value
        return pack(">I", len(body)) + body
