"""SCSI tape drives and a changer, served to QEMU over vhost-user. Started by tape-lab, which checks the arguments."""

import os
import socket
import sys

import image
from changer import Changer
from drive import Drive
from vhost_user import Adapter


def accept_qemu() -> socket.socket:
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("new.sock")
        listener.listen()
        os.rename("new.sock", "scsi.sock")  # appears only once it accepts
        return listener.accept()[0]


def slot_list(text: str) -> set[int]:
    return {int(slot) for slot in text.split()}


def serve(folder: str, slots: str, drive_count: str, capacity: str, protected: str, cleaning: str, dirty: str) -> None:
    drives = [Drive(index, int(capacity) << 20, dirty=dirty == "true") for index in range(int(drive_count))]
    changer = Changer(folder, int(slots), drives, protected=slot_list(protected), cleaning=slot_list(cleaning))
    Adapter(accept_qemu(), [*drives, changer]).run()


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
