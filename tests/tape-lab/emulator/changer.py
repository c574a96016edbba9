"""A media changer (SMC) over a folder of cartridge images."""

import os
from struct import pack, unpack_from

import scsi
from cartridge import Cartridge
from drive import Drive
from habits import Habits
from memory import Memory
from scsi import Check, Device, Modes, number
from trail import Trail

ARM, SLOT, MAIL, DRIVE = 1, 2, 3, 4  # element types
FIRST_ADDRESS = {ARM: 1, SLOT: 4096, MAIL: 16, DRIVE: 256}
IMPORTED = 0x02  # the ImpExp bit: the operator, not the robot, filled this mail slot


def data_barcode(slot: int) -> str:
    return f"LAB{slot:03}L8"


class Changer(Device):
    TYPE = 8
    PRODUCT = b"CHANGER"
    COMMANDS = Device.COMMANDS | {
        0x07: "test_ready",  # inventory
        0x37: "test_ready",  # inventory of a range
        0xA5: "move",
        0xB8: "element_status",
    }

    def __init__(
        self,
        folder: str,
        habits: Habits,
        drives: list[Drive],
        *,
        slots: int,
        mail_slots: int,
        protected: set[int],
        cleaners: dict[int, str],
    ) -> None:
        super().__init__(b"LABCHANGER")
        self.folder = folder
        self.habits = habits
        self.protected = {data_barcode(slot) for slot in protected}
        self.cleaners = cleaners
        self.outside: list[str] = []  # barcodes of the cartridges that the operator has taken out
        if "crossed-drives" in habits:
            drives = drives[::-1]
        self.drives = dict(enumerate(drives, FIRST_ADDRESS[DRIVE]))
        counts = {ARM: 1, SLOT: slots, MAIL: mail_slots, DRIVE: len(drives)}
        self.elements = {kind: range(at, at + counts[kind]) for kind, at in FIRST_ADDRESS.items()}
        self.holds: dict[int, tuple[str, int]] = {}  # address -> barcode, and the address it came from
        for slot, address in enumerate(self.elements[SLOT], 1):
            if slot in self.cleaners:
                self.holds[address] = self.cleaners[slot], 0
            elif os.path.exists(self.path(data_barcode(slot))):
                self.holds[address] = data_barcode(slot), 0

    def path(self, barcode: str) -> str:
        return f"{self.folder}/{barcode}.tap"

    def follow_operator(self) -> None:
        """Catch up with the door, and with the cartridges that were taken out or brought back."""
        if "door-open" in self.habits:
            self.attention = scsi.MEDIUM_CHANGED  # It is reported once the door is shut.
        away = self.habits.owners("outside")
        if away:
            self.take_out(away)
        for barcode in sorted(self.outside):
            if barcode not in away:
                self.bring_back(barcode)

    def take_out(self, barcodes: set[str]) -> None:
        for address, (barcode, _) in list(self.holds.items()):
            if barcode in barcodes:
                self.vacate(address)
                self.outside.append(barcode)

    def bring_back(self, barcode: str) -> None:
        """Put a cartridge in the first empty mail slot. It stays outside while they are all full."""
        for address in self.elements[MAIL]:
            if address not in self.holds:
                self.holds[address] = barcode, 0
                self.outside.remove(barcode)
                return

    def vacate(self, address: int) -> None:
        if address in self.drives:
            self.drives[address].remove()
        del self.holds[address]

    def execute(self, cdb: bytes, data: memoryview) -> bytes | bytearray:
        if "door-open" in self.habits and cdb[0] not in scsi.ALWAYS_ANSWERED:
            raise Check(scsi.NOT_READY, scsi.DOOR_OPEN)
        return super().execute(cdb, data)

    def test_ready(self, _cdb: bytes, _data: memoryview) -> None:
        """With its door shut, the changer is ready and knows its inventory."""

    def modes(self) -> Modes:
        layout = b"".join(pack(">HH", span.start, len(span)) for span in self.elements.values())
        moves = bytes([14, 0, 0, 14, 14, 14]) + bytes(12)
        return Modes(0, b"", {0x1D: layout + bytes(2), 0x1E: bytes(2), 0x1F: moves})

    def move(self, cdb: bytes, _data: memoryview) -> None:
        if "jammed" in self.habits:
            raise Check(scsi.HARDWARE_ERROR, scsi.POSITIONING_ERROR)
        source, target = unpack_from(">HH", cdb, 4)
        for address in source, target:
            if not any(address in self.elements[kind] for kind in (SLOT, MAIL, DRIVE)):
                raise Check(scsi.ILLEGAL, scsi.BAD_ELEMENT_ADDRESS)
        if source not in self.holds:
            raise Check(scsi.ILLEGAL, scsi.SOURCE_EMPTY)
        if target in self.holds:
            raise Check(scsi.ILLEGAL, scsi.DESTINATION_FULL)
        if source in self.drives:
            self.drives[source].check_removal(needs_eject="needs-eject" in self.habits)
        barcode = self.holds[source][0]
        if target in self.drives:
            self.load(self.drives[target], barcode)
        self.vacate(source)
        self.holds[target] = barcode, source

    def load(self, drive: Drive, barcode: str) -> None:
        """Put a cartridge in a drive, and log that for tests that count loads."""
        if barcode in self.cleaners.values():
            drive.insert_cleaner()
        else:
            try:
                tape = Cartridge(self.path(barcode))
            except OSError:
                raise Check(scsi.MEDIUM_ERROR, scsi.LOAD_FAILED) from None
            drive.insert(tape, Memory(self.path(barcode), barcode), barcode, barcode in self.protected)
        Trail(self.folder).note_load(barcode)

    def describe(self, kind: int, address: int, with_tag: bool, with_id: bool) -> bytes:
        barcode, source = self.holds.get(address, ("", 0))
        flags = {ARM: 0, MAIL: 0x38}.get(kind, 0x08) | bool(barcode)
        if kind == MAIL and barcode and not source:
            flags |= IMPORTED
        entry = pack(">HB6xBH", address, flags, bool(source) << 7, source)
        if with_tag:
            entry += barcode.encode().ljust(32) + bytes(4)
        return entry + (self.drives[address].designator() if with_id and kind == DRIVE else bytes(4))

    def element_status(self, cdb: bytes, _data: memoryview) -> bytes:
        with_tag = bool(cdb[1] & 0x10) and "no-barcodes" not in self.habits
        with_id = bool(cdb[6] & 1)
        if with_id and "no-drive-ids" in self.habits:
            raise Check(scsi.ILLEGAL, scsi.BAD_CDB_FIELD)
        start, limit = unpack_from(">HH", cdb, 2)
        chosen = sorted(
            (address, kind)
            for kind, span in self.elements.items()
            for address in span
            if cdb[1] & 15 in (0, kind) and address >= start
        )[:limit]
        body = b""
        for kind in self.elements:
            entries = [self.describe(kind, address, with_tag, with_id) for address, k in chosen if k == kind]
            if entries:
                body += pack(">BBHI", kind, with_tag << 7, len(entries[0]), sum(map(len, entries)))
                body += b"".join(entries)
        header = pack(">HHI", chosen[0][0] if chosen else 0, len(chosen), len(body))
        return (header + body)[: number(cdb[7:10])]
