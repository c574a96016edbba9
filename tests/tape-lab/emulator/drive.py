"""A tape drive (SSC)."""

from collections.abc import Iterator
from struct import pack

import scsi
from cartridge import BAD, Cartridge
from scsi import Check, Device, Modes, number

MAX_BLOCK = 8 << 20
WARNING_ZONE = 16 << 20  # from early warning to the physical end
LTO8_DENSITY = 0x5E


class Drive(Device):
    TYPE = 1
    PRODUCT = b"DRIVE"
    COMMANDS = Device.COMMANDS | {
        0x01: "rewind",
        0x05: "block_limits",
        0x08: "read",
        0x0A: "write",
        0x10: "write_marks",
        0x11: "space",
        0x15: "mode_select",
        0x19: "erase",
        0x1B: "load",
        0x2B: "locate",
        0x34: "position",
    }

    def __init__(self, index: int, capacity: int, *, dirty: bool) -> None:
        super().__init__(b"LABDRIVE%02d" % index)
        self.capacity, self.dirty = capacity, dirty
        self.block_size, self.compress = 0, True
        self.tape: Cartridge | None = None
        self.at = 0
        self.loaded = self.protected = self.holds_cleaner = False

    def insert(self, tape: Cartridge, protected: bool) -> None:
        self.tape, self.protected, self.at, self.loaded = tape, protected, 0, True
        self.attention = self.attention or scsi.MEDIUM_CHANGED

    def insert_cleaner(self) -> None:
        self.holds_cleaner, self.dirty = True, False

    def remove(self) -> None:
        self.tape, self.at = None, 0
        self.loaded = self.protected = self.holds_cleaner = False

    def check_removal(self, *, needs_eject: bool) -> None:
        """Fail unless the robot may take the cartridge out."""
        if self.locked:
            raise Check(scsi.ILLEGAL, scsi.REMOVAL_PREVENTED)
        if needs_eject and self.loaded:
            raise Check(scsi.ILLEGAL, scsi.HELD_BY_DRIVE)

    def reset(self) -> None:
        super().reset()
        self.at = self.block_size = 0

    def not_ready(self) -> Check:
        return Check(scsi.NOT_READY, scsi.CLEANING_CARTRIDGE_INSTALLED if self.holds_cleaner else scsi.NO_MEDIUM)

    def ready_tape(self) -> Cartridge:
        if self.tape is None or not self.loaded:
            raise self.not_ready()
        return self.tape

    def writable_tape(self) -> Cartridge:
        tape = self.ready_tape()
        if self.protected:
            raise Check(scsi.PROTECT, scsi.WRITE_PROTECTED)
        return tape

    def past_warning(self, tape: Cartridge) -> bool:
        return tape.used[self.at] > self.capacity

    def test_ready(self, _cdb: bytes, _data: memoryview) -> None:
        self.ready_tape()
        if self.dirty:  # st sends this command at every open, and takes a recovered error as success
            raise Check(scsi.RECOVERED, scsi.CLEANING_REQUESTED)

    def modes(self) -> Modes:
        descriptor = pack(">B3xI", LTO8_DENSITY if self.loaded else 0, self.block_size)
        compression = pack(">BBII4x", 0x40 | self.compress << 7, 0x80, 1, 1)
        return Modes(0x10 | self.protected << 7, descriptor, {0x0F: compression})

    def mode_select(self, _cdb: bytes, data: memoryview) -> None:
        if len(data) < 4:
            raise Check(scsi.ILLEGAL, scsi.BAD_PARAMETER_LENGTH)
        size = number(data[9:12]) if data[3] else self.block_size
        page = data[4 + data[3] :]
        if size > MAX_BLOCK or (page and (len(page) < 3 or page[0] & 0x3F != 0x0F)):
            raise Check(scsi.ILLEGAL, scsi.BAD_PARAMETER)
        self.block_size = size
        if page:
            self.compress = bool(page[2] & 0x80)

    def block_limits(self, _cdb: bytes, _data: memoryview) -> bytes:
        return pack(">IH", MAX_BLOCK, 1)

    def load(self, cdb: bytes, _data: memoryview) -> None:
        if self.tape is None:
            raise self.not_ready()
        if self.locked and not cdb[4] & 1:
            raise Check(scsi.ILLEGAL, scsi.REMOVAL_PREVENTED)
        self.at, self.loaded = 0, bool(cdb[4] & 1)

    def rewind(self, _cdb: bytes, _data: memoryview) -> None:
        self.ready_tape()
        self.at = 0

    def erase(self, _cdb: bytes, _data: memoryview) -> None:
        self.writable_tape().cut(self.at)

    def transfer(self, cdb: bytes) -> Iterator[tuple[int, int]]:
        """Yield each block's size, and the residue to report should that block fail."""
        length, fixed = number(cdb[2:5]), cdb[1] & 1
        if fixed:
            if not self.block_size:
                raise Check(scsi.ILLEGAL, scsi.BAD_CDB_FIELD)
            yield from ((self.block_size, left) for left in range(length, 0, -1))
        elif cdb[0] == 0x0A and length > MAX_BLOCK:
            raise Check(scsi.ILLEGAL, scsi.BAD_CDB_FIELD)
        elif length:
            yield length, length

    def read(self, cdb: bytes, _data: memoryview) -> bytearray:
        tape = self.ready_tape()
        data, fixed, accept_short = bytearray(), cdb[1] & 1, cdb[1] & 2
        for size, left in self.transfer(cdb):
            if self.at == len(tape):
                raise Check(scsi.BLANK, scsi.END_OF_DATA, left, data)
            word = tape.words[self.at]
            self.at += 1
            if not word:
                raise Check(scsi.FILEMARK, scsi.FILEMARK_DETECTED, left, data)
            if word & BAD:
                raise Check(scsi.MEDIUM_ERROR, scsi.READ_ERROR, left, data)
            data += tape.read(self.at - 1)[:size]
            if word > size or (word < size and not accept_short):
                raise Check(scsi.WRONG_LENGTH, 0, left if fixed else size - word, data)
        return data

    def put(self, tape: Cartridge, block: bytes | memoryview, left: int) -> None:
        """Record one block (empty: a filemark), losing everything after it."""
        tape.cut(self.at)
        if self.at in tape.unwritable:
            raise Check(scsi.MEDIUM_ERROR, scsi.WRITE_ERROR, left)
        if tape.used[-1] + len(block) > self.capacity + WARNING_ZONE:
            raise Check(scsi.OVERFLOW | scsi.EOM, scsi.END_OF_MEDIUM, left)
        tape.append(block)
        self.at += 1

    def write(self, cdb: bytes, data: memoryview) -> None:
        tape = self.writable_tape()
        for i, (size, left) in enumerate(self.transfer(cdb)):
            if len(data) < (i + 1) * size:
                raise Check(scsi.ILLEGAL, scsi.BAD_CDB_FIELD)
            self.put(tape, data[i * size : (i + 1) * size], left)
        if self.past_warning(tape):
            raise Check(scsi.EOM, scsi.END_OF_MEDIUM, 0)

    def write_marks(self, cdb: bytes, _data: memoryview) -> None:
        tape = self.writable_tape()
        if cdb[1] & 2:  # setmarks
            raise Check(scsi.ILLEGAL, scsi.BAD_CDB_FIELD)
        count = number(cdb[2:5])
        for left in range(count, 0, -1):
            self.put(tape, b"", left)
        if count and self.past_warning(tape):
            raise Check(scsi.EOM, scsi.END_OF_MEDIUM, 0)

    def space(self, cdb: bytes, _data: memoryview) -> None:
        tape = self.ready_tape()
        unit, count = cdb[1] & 15, number(cdb[2:5], signed=True)
        if unit == 3:  # end of data
            self.at = len(tape)
            return
        if unit > 1:  # 0 is blocks, 1 filemarks
            raise Check(scsi.ILLEGAL, scsi.BAD_CDB_FIELD)
        step, left = (1 if count > 0 else -1), abs(count)
        while left:
            if self.at + step < 0:
                raise Check(scsi.EOM, scsi.BEGINNING_OF_MEDIUM, left)
            if self.at + step > len(tape):
                raise Check(scsi.BLANK, scsi.END_OF_DATA, left)
            is_mark = not tape.words[min(self.at, self.at + step)]
            self.at += step
            if is_mark and unit == 0:
                raise Check(scsi.FILEMARK, scsi.FILEMARK_DETECTED, left)
            left -= is_mark or unit == 0

    def locate(self, cdb: bytes, _data: memoryview) -> None:
        tape = self.ready_tape()
        if cdb[1] & 2 and cdb[8]:  # another partition
            raise Check(scsi.ILLEGAL, scsi.BAD_CDB_FIELD)
        wanted = number(cdb[3:7])
        self.at = min(wanted, len(tape))
        if self.at != wanted:
            raise Check(scsi.BLANK, scsi.END_OF_DATA)

    def position(self, cdb: bytes, _data: memoryview) -> bytes:
        tape = self.ready_tape()
        form, flags = cdb[1] & 31, (self.at == 0) << 7 | self.past_warning(tape) << 6
        if form in (0, 1):
            return pack(">B3xII8x", flags, self.at, self.at)
        if form == 6:
            return pack(">B7xQQ8x", flags, self.at, tape.files_before(self.at))
        raise Check(scsi.ILLEGAL, scsi.BAD_CDB_FIELD)
