"""SCSI tape drives and a changer, served to QEMU over vhost-user. Started by tape-lab, which checks the arguments."""

import os
import socket
import sys

import image
from changer import Changer
from drive import Drive
from habits import Habits
from trail import Trail
from vhost_user import Adapter


def accept_qemu() -> socket.socket:
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("new.sock")
        listener.listen()
        os.rename("new.sock", "scsi.sock")  # appears only once it accepts
        return listener.accept()[0]


def slot_list(text: str) -> set[int]:
    return {int(slot) for slot in text.split()}


def cleaner_barcodes(text: str) -> dict[int, str]:
    """Turn a list of SLOT[:BARCODE] into the barcode for each slot."""
    given = {}
    for word in text.split():
        slot, _, barcode = word.partition(":")
        given[int(slot)] = barcode
    return {slot: given[slot] or f"CLN{count:03}L1" for count, slot in enumerate(sorted(given), 1)}


def serve(
    folder: str, slots: str, mail_slots: str, drive_count: str, capacity: str, protected: str, cleaning: str, dirty: str
) -> None:
    habits = Habits.in_state(folder)
    drives = [
        Drive(index, int(capacity) << 20, habits, Trail(folder), dirty=dirty == "true")
        for index in range(int(drive_count))
    ]
    changer = Changer(
        folder,
        habits,
        drives,
        slots=int(slots),
        mail_slots=int(mail_slots),
        protected=slot_list(protected),
        cleaners=cleaner_barcodes(cleaning),
    )

    def before_command() -> None:
        habits.refresh()
        changer.follow_operator()

    Adapter(accept_qemu(), [*drives, changer], before_command).run()


def main(mode: str, *arguments: str) -> None:
    if mode == "serve":
        serve(*arguments)
        return
    try:
        image.run(arguments)
    except (OSError, ValueError) as error:
        print("tape-lab:", error, file=sys.stderr)
        sys.exit(125)


if __name__ == "__main__":
    main(*sys.argv[1:])
