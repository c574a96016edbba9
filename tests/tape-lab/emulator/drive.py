"""A tape drive (SSC)."""

import time
from collections.abc import Iterator
from struct import pack

import log_pages
import scsi
from cartridge import BAD, Cartridge
from habits import Habits
from log_pages import DriveLog, ErrorCounters
from memory import Memory
from scsi import Check, Device, Modes, number
from trail import Trail

MIB = 1 << 20
MAX_BLOCK = 8 * MIB
WARNING_ZONE_MIB = 16  # from early warning to the physical end
LTFS_INDEX_PARTITION = 1 * MIB
CLEANING_SECONDS = 2
USUAL_ERRORS_PER_MIB = 1
LONGEST_DELAY_SECONDS = 10**6  # No run lasts longer, and `sleep` fails on huge values.
LTO8_DENSITY = 0x5E


class Drive(Device):
    TYPE = 1
    PRODUCT = b"DRIVE"
    COMMANDS = Device.COMMANDS | {
        0x01: "rewind",
        0x04: "format_medium",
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
        0x4D: "log_sense",
        0x8C: "read_attribute",
    }

    def __init__(self, index: int, capacity: int, habits: Habits, trail: Trail, *, dirty: bool) -> None:
        super().__init__(b"LABDRIVE%02d" % index)
        self.capacity, self.dirty = capacity, dirty
        self.trail = trail
        self.library_habits = habits
        self.habits = habits.of(f"drive{index}")
        self.habits.discard("writing")  # The last run may have ended in a slow write.
        self.block_size, self.compress = 0, True
        self.tape: Cartridge | None = None
        self.memory: Memory | None = None
        self.barcode = ""  # of the data cartridge in the drive
        self.at = 0
        self.loaded = self.protected = self.holds_cleaner = False
        self.cleaning_ends = 0.0
        self.log = DriveLog()
        self.was_at_beginning = True
        self.was_past_middle = False

    @property
    def tape_habits(self) -> Habits:
        return self.library_habits.of(self.barcode)

    def execute(self, cdb: bytes, data: memoryview) -> bytes | bytearray:
        start = self.at
        try:
            return super().execute(cdb, data)
        except Check as check:
            self.log.note_failure(check, cdb[0], self.barcode)
            raise
        finally:
            self.trail.note_motion(cdb[0], start, self.at)
            self.count_passes()

    def count_passes(self) -> None:
        """Count a pass if the tape has left or reached its beginning, or crossed its middle, since the last call."""
        if self.tape is None or self.memory is None:
            return
        at_beginning = self.at == 0
        past_middle = self.tape.used[self.at] > self.capacity // 2
        self.memory.count_passes(
            beginning=at_beginning != self.was_at_beginning, middle=past_middle != self.was_past_middle
        )
        self.was_at_beginning = at_beginning
        self.was_past_middle = past_middle

    def count_load(self) -> None:
        self.log.start_cartridge()
        self.log.set_alerts(self.tape_habits.numbers("alerts"))
        if self.memory is not None:
            self.memory.count_load()

    def count_block(self, counters: ErrorCounters, size: int) -> None:
        """Log a block of data that was read or written."""
        rates = self.habits.numbers("errors") + self.tape_habits.numbers("errors")
        counters.count(size, sum(rates) if rates else USUAL_ERRORS_PER_MIB)
        self.log.set_alerts(self.tape_habits.numbers("alerts"))

    def insert(self, tape: Cartridge, memory: Memory, barcode: str, protected: bool) -> None:
        self.memory = memory
        self.barcode = barcode
        self.tape, self.protected, self.at, self.loaded = tape, protected, 0, True
        self.attention = self.attention or scsi.MEDIUM_CHANGED
        self.count_load()

    def insert_cleaner(self) -> None:
        self.holds_cleaner = True
        self.cleaning_ends = time.monotonic() + CLEANING_SECONDS
        self.log.start_cartridge()
        if "cleaner-spent" in self.library_habits:
            self.log.set_alerts([log_pages.EXPIRED_CLEANER])
        else:
            self.dirty = False
            self.habits.discard("errors")

    def remove(self) -> None:
        self.at = 0
        self.count_passes()
        self.tape = self.memory = None
        self.barcode = ""
        self.loaded = self.protected = self.holds_cleaner = False

    def is_cleaning(self) -> bool:
        """Whether the drive holds a cleaning cartridge that it has not ejected yet."""
        return self.holds_cleaner and time.monotonic() < self.cleaning_ends

    def is_threading(self) -> bool:
        return "threading" in self.habits and (self.tape is not None or self.holds_cleaner)

    def check_removal(self, *, needs_eject: bool) -> None:
        """Fail unless the robot may take the cartridge out."""
        if "unusable" in self.tape_habits:
            return
        if self.locked:
            raise Check(scsi.ILLEGAL, scsi.REMOVAL_PREVENTED)
        if self.is_threading() or (needs_eject and (self.loaded or self.is_cleaning())):
            raise Check(scsi.ILLEGAL, scsi.HELD_BY_DRIVE)

    def reset(self) -> None:
        super().reset()
        self.at = self.block_size = 0

    def not_ready(self) -> Check:
        if self.is_threading():
            return Check(scsi.NOT_READY, scsi.BECOMING_READY)
        if self.is_cleaning():
            return Check(scsi.NOT_READY, scsi.CLEANING_CARTRIDGE_INSTALLED)
        return Check(scsi.NOT_READY, scsi.NO_MEDIUM)

    def ready_tape(self) -> Cartridge:
        if self.tape is None or not self.loaded or self.is_threading():
            raise self.not_ready()
        if "unusable" in self.tape_habits:
            raise Check(scsi.MEDIUM_ERROR, scsi.INCOMPATIBLE_MEDIUM)
        return self.tape

    def writable_tape(self) -> Cartridge:
        tape = self.ready_tape()
        if self.protected:
            raise Check(scsi.PROTECT, scsi.WRITE_PROTECTED)
        return tape

    def early_warning(self) -> int:
        """The bytes of data that fit before early warning."""
        return LTFS_INDEX_PARTITION if "ltfs" in self.tape_habits else self.capacity

    def physical_end(self) -> int:
        return self.early_warning() + int(self.library_habits.number("warning-zone", WARNING_ZONE_MIB) * MIB)

    def past_warning(self, tape: Cartridge) -> bool:
        return tape.used[self.at] > self.early_warning()

    def end_of_data(self, left: int | None = None, data: bytes | bytearray = b"") -> Check:
        """The error for an attempt to go past the last block."""
        if "torn" in self.tape_habits:
            return Check(scsi.MEDIUM_ERROR, scsi.END_OF_DATA_NOT_FOUND, left, data)
        return Check(scsi.BLANK, scsi.END_OF_DATA, left, data)

    def bad_spot(self, tape: Cartridge) -> range:
        """The blocks that the drive cannot pass. A spot that starts after the data is never reached."""
        spot = self.tape_habits.stretch("bad-spot")
        return spot if spot.start < len(tape) else range(0)

    def stop_at(self, spot: range, left: int | None = None) -> Check:
        """Leave the tape at the start of a bad spot, and return the error for that."""
        self.at = spot.start
        return Check(scsi.MEDIUM_ERROR, scsi.READ_ERROR, left)

    def test_ready(self, _cdb: bytes, _data: memoryview) -> None:
        self.ready_tape()
        if self.dirty:  # st sends this command at every open, and takes a recovered error as success
            raise Check(scsi.RECOVERED, scsi.CLEANING_REQUESTED)

    def modes(self) -> Modes:
        descriptor = pack(">B3xI", LTO8_DENSITY if self.loaded else 0, self.block_size)
        compression = pack(">BBII4x", 0x40 | self.compress << 7, 0x80, 1, 1)
        pages = {0x0F: compression}
        if "no-logs" not in self.habits:
            pages[0x11] = self.partition_page()
            pages[0x1D] = pack(">B29x", "worm" in self.tape_habits)
        return Modes(0x10 | self.protected << 7, descriptor, pages)

    def partition_page(self) -> bytes:
        """Mode page 11h. As on LTO, it has room for three additional partitions."""
        sizes = [self.early_warning(), self.capacity] if "ltfs" in self.tape_habits else [self.capacity]
        megabytes = [min(size // 10**6, 0xFFFF) for size in sizes] + [0] * (4 - len(sizes))
        # The flags say that FORMAT MEDIUM makes the partitions, and that sizes are in units of 10^6 bytes.
        return pack(">5Bx4H", 3, len(sizes) - 1, 0x3C, 3, 6, *megabytes)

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
        if self.tape is None or self.is_threading():
            raise self.not_ready()
        if self.locked and not cdb[4] & 1:
            raise Check(scsi.ILLEGAL, scsi.REMOVAL_PREVENTED)
        if cdb[4] & 1 and not self.loaded:
            self.count_load()
        self.at, self.loaded = 0, bool(cdb[4] & 1)
        if self.loaded:
            self.ready_tape()

    def rewind(self, _cdb: bytes, _data: memoryview) -> None:
        self.ready_tape()
        self.at = 0

    def end_data_here(self, tape: Cartridge, left: int | None = None) -> None:
        """Drop everything after the position, as any kind of writing does."""
        if self.at < len(tape) and "worm" in self.tape_habits:
            raise Check(scsi.PROTECT, scsi.WORM_OVERWRITE, left)
        tape.cut(self.at)
        self.tape_habits.discard("torn")

    def erase(self, _cdb: bytes, _data: memoryview) -> None:
        self.end_data_here(self.writable_tape())

    def format_medium(self, cdb: bytes, _data: memoryview) -> None:
        tape = self.writable_tape()
        if "worm" in self.tape_habits:
            raise Check(scsi.PROTECT, scsi.WORM_OVERWRITE)
        if cdb[2] & 15:  # Only format 0, a single partition, is supported.
            raise Check(scsi.ILLEGAL, scsi.BAD_CDB_FIELD)
        if self.at:
            raise Check(scsi.ILLEGAL, scsi.PAST_BEGINNING_OF_MEDIUM)
        self.end_data_here(tape)
        self.tape_habits.discard("ltfs")

    def transfer(self, cdb: bytes) -> Iterator[tuple[int, int]]:
        """Yield each block's size, and the residue to report should that block fail."""
        length, fixed = number(cdb[2:5]), cdb[1] & 1
        if length and "broken" in self.habits:
            raise Check(scsi.HARDWARE_ERROR, scsi.INTERNAL_FAILURE, length)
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
        spot = self.bad_spot(tape)
        scratch = self.tape_habits.stretch("scratch")
        for size, left in self.transfer(cdb):
            if self.at == len(tape):
                raise self.end_of_data(left, data)
            if self.at in spot:
                raise Check(scsi.MEDIUM_ERROR, scsi.READ_ERROR, left, data)
            word = tape.words[self.at]
            self.at += 1
            if word & BAD or self.at - 1 in scratch:
                raise Check(scsi.MEDIUM_ERROR, scsi.READ_ERROR, left, data)
            if not word:
                raise Check(scsi.FILEMARK, scsi.FILEMARK_DETECTED, left, data)
            data += tape.read(self.at - 1)[:size]
            self.count_block(self.log.reads, word)
            if word < size and not fixed:
                self.trail.note_oversized_read(self.at - 1, size, word)
            if word > size or (word < size and not accept_short):
                raise Check(scsi.WRONG_LENGTH, 0, left if fixed else size - word, data)
        return data

    def put(self, tape: Cartridge, block: bytes | memoryview, left: int) -> None:
        """Record one block (empty: a filemark), losing everything after it."""
        self.end_data_here(tape, left)
        if self.at in tape.unwritable:
            raise Check(scsi.MEDIUM_ERROR, scsi.WRITE_ERROR, left)
        if tape.used[-1] + len(block) > self.physical_end():
            raise Check(scsi.OVERFLOW | scsi.EOM, scsi.END_OF_MEDIUM, left)
        tape.append(block)
        self.at += 1

    def delay_write(self) -> None:
        if seconds := self.habits.number("slow", 0):
            self.habits.add("writing")
            time.sleep(min(seconds, LONGEST_DELAY_SECONDS))
            self.habits.discard("writing")

    def write(self, cdb: bytes, data: memoryview) -> None:
        tape = self.writable_tape()
        self.delay_write()
        for i, (size, left) in enumerate(self.transfer(cdb)):
            if len(data) < (i + 1) * size:
                raise Check(scsi.ILLEGAL, scsi.BAD_CDB_FIELD)
            self.put(tape, data[i * size : (i + 1) * size], left)
            self.count_block(self.log.writes, size)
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
        spot = self.bad_spot(tape)
        if unit == 3:  # end of data
            if spot and self.at < min(spot.stop, len(tape)):
                raise self.stop_at(spot)
            self.at = len(tape)
            if "torn" in self.tape_habits:
                raise self.end_of_data()
            return
        if unit > 1:  # 0 is blocks, 1 filemarks
            raise Check(scsi.ILLEGAL, scsi.BAD_CDB_FIELD)
        step, left = (1 if count > 0 else -1), abs(count)
        while left:
            if self.at + step < 0:
                raise Check(scsi.EOM, scsi.BEGINNING_OF_MEDIUM, left)
            if self.at + step > len(tape):
                raise self.end_of_data(left)
            crossed = min(self.at, self.at + step)
            if crossed in spot:
                raise self.stop_at(spot, left)
            is_mark = not tape.words[crossed]
            self.at += step
            if is_mark and unit == 0:
                raise Check(scsi.FILEMARK, scsi.FILEMARK_DETECTED, left)
            left -= is_mark or unit == 0

    def locate(self, cdb: bytes, _data: memoryview) -> None:
        tape = self.ready_tape()
        if cdb[1] & 2 and cdb[8]:  # another partition
            raise Check(scsi.ILLEGAL, scsi.BAD_CDB_FIELD)
        wanted = number(cdb[3:7])
        spot = self.bad_spot(tape)
        if wanted in spot[1:]:
            raise self.stop_at(spot)
        self.at = min(wanted, len(tape))
        if self.at != wanted:
            raise self.end_of_data()

    def position(self, cdb: bytes, _data: memoryview) -> bytes:
        tape = self.ready_tape()
        form, flags = cdb[1] & 31, (self.at == 0) << 7 | self.past_warning(tape) << 6
        if form in (0, 1):
            return pack(">B3xII8x", flags, self.at, self.at)
        if form == 6:
            return pack(">B7xQQ8x", flags, self.at, tape.files_before(self.at))
        raise Check(scsi.ILLEGAL, scsi.BAD_CDB_FIELD)

    def log_sense(self, cdb: bytes, _data: memoryview) -> bytes:
        if "no-logs" in self.habits:
            raise Check(scsi.ILLEGAL, scsi.UNKNOWN_COMMAND)
        code = cdb[2] & 0x3F
        if code not in log_pages.PAGES or cdb[3]:  # There are no subpages.
            raise Check(scsi.ILLEGAL, scsi.BAD_CDB_FIELD)
        if code == log_pages.TAPE_ALERT:  # A condition that persists sets its flag again for each read.
            self.log.set_alerts(self.habits.numbers("alerts"))
            if self.dirty:
                self.log.set_alerts([log_pages.CLEAN_NOW])
        return self.log.page(code, number(cdb[5:7]), self.memory)[: number(cdb[7:9])]

    def read_attribute(self, cdb: bytes, _data: memoryview) -> bytes:
        if "no-logs" in self.habits:
            raise Check(scsi.ILLEGAL, scsi.UNKNOWN_COMMAND)
        tape = self.ready_tape()
        assert self.memory is not None
        if cdb[1] & 31 or cdb[5] or cdb[7]:  # another service action, volume or partition
            raise Check(scsi.ILLEGAL, scsi.BAD_CDB_FIELD)
        reply = self.memory.attributes(
            number(cdb[8:10]),
            remaining_mib=max(self.early_warning() - tape.used[-1], 0) // MIB,
            maximum_mib=self.early_warning() // MIB,
            worm="worm" in self.tape_habits,
        )
        return reply[: number(cdb[10:14])]
