"""The virtio-scsi adapter: takes commands out of the guest's memory and hands them to the devices."""

import mmap
import select
import socket
from collections.abc import Callable, Iterator
from io import FileIO
from struct import pack, unpack, unpack_from

from scsi import Check, Device

# Requests from QEMU. Others need no answer and are ignored.
GET_FEATURES = 1
SET_MEM_TABLE = 5
SET_VRING_NUM = 8
SET_VRING_ADDR = 9
SET_VRING_BASE = 10
GET_VRING_BASE = 11
SET_VRING_KICK = 12
SET_VRING_CALL = 13
GET_PROTOCOL_FEATURES = 15

REPLY = 5  # header flags: version 1, and this is a reply
FEATURES = 1 << 32 | 1 << 30 | 1 << 28  # virtio 1.0, protocol features, indirect descriptors
CHAINED, WRITABLE, INDIRECT = 1, 2, 4  # descriptor flags
BAD_TARGET = 3


class Queue:
    """A virtqueue. Its three rings are views of the guest's memory, set by SET_VRING_ADDR."""

    table: memoryview
    used: memoryview
    available: memoryview
    size: int = 0
    next: int = 0
    kick: FileIO | None = None
    call: FileIO | None = None


class Adapter:
    """A vhost-user virtio-scsi back end; device N is SCSI target N."""

    def __init__(self, link: socket.socket, devices: list[Device], before_command: Callable[[], None]) -> None:
        self.link, self.devices = link, devices
        self.before_command = before_command
        self.regions: list[tuple[int, int, memoryview]] = []  # address in the guest, address in QEMU, contents
        self.control, self.events, self.requests = self.queues = Queue(), Queue(), Queue()

    def run(self) -> None:
        while True:
            live = {queue.kick: queue for queue in (self.control, self.requests) if queue.kick}
            ready = select.select([self.link, *live], [], [])[0]
            if self.link not in ready:
                ready[0].read(8)
                self.drain(live[ready[0]])
            elif not self.configure():
                return

    def configure(self) -> bool:
        """Handle one message from QEMU; False once it has gone."""
        header, fds, _, _ = socket.recv_fds(self.link, 12, 8)
        if not header:
            return False
        request, _, size = unpack("<III", header)
        body = self.link.recv(size, socket.MSG_WAITALL) if size else b""
        files = [open(fd, "r+b", buffering=0) for fd in fds]
        if request in (GET_FEATURES, GET_PROTOCOL_FEATURES):
            self.link.sendall(pack("<IIIQ", request, REPLY, 8, FEATURES if request == GET_FEATURES else 0))
        elif request == SET_MEM_TABLE:
            self.regions = []
            for i, file in enumerate(files):
                guest, length, qemu, offset = unpack_from("<4Q", body, 8 + 32 * i)
                view = memoryview(mmap.mmap(file.fileno(), offset + length))[offset:]
                self.regions.append((guest, qemu, view))
        elif SET_VRING_NUM <= request <= SET_VRING_CALL:
            self.configure_queue(request, body, files[0] if files else None)
        return True

    def configure_queue(self, request: int, body: bytes, file: FileIO | None) -> None:
        queue = self.queues[body[0]]
        if request == SET_VRING_NUM:
            queue.size = unpack("<II", body)[1]
        elif request == SET_VRING_ADDR:
            table, used, available = unpack_from("<3Q", body, 8)
            queue.table = self.memory(table, 16 * queue.size, in_qemu=True)
            queue.used = self.memory(used, 4 + 8 * queue.size, in_qemu=True)
            queue.available = self.memory(available, 4 + 2 * queue.size, in_qemu=True).cast("H")
        elif request == SET_VRING_BASE:
            queue.next = unpack("<II", body)[1]
        elif request == GET_VRING_BASE:  # also stops the queue
            queue.kick = None
            self.link.sendall(pack("<5I", request, REPLY, 8, body[0], queue.next))
        elif request == SET_VRING_KICK:
            queue.kick = file
        elif request == SET_VRING_CALL:
            queue.call = file

    def memory(self, address: int, length: int, in_qemu: bool = False) -> memoryview:
        for guest, qemu, view in self.regions:
            offset = address - (qemu if in_qemu else guest)
            if 0 <= offset <= len(view) - length:
                return view[offset : offset + length]
        raise ValueError(f"address {address:#x} is outside guest memory")

    def buffers(self, table: memoryview, index: int) -> Iterator[tuple[bool, memoryview]]:
        """Yield (writable, memory) along a descriptor chain."""
        more = True
        while more:
            address, length, flags, index = unpack_from("<QIHH", table, 16 * index)
            if flags & INDIRECT:
                yield from self.buffers(self.memory(address, length), 0)
            else:
                yield bool(flags & WRITABLE), self.memory(address, length)
            more = bool(flags & CHAINED)

    def drain(self, queue: Queue) -> None:
        handle = self.command if queue is self.requests else self.manage
        while queue.next != queue.available[1]:
            slot = queue.next % queue.size
            head = queue.available[2 + slot]
            chain = list(self.buffers(queue.table, head))
            targets = [view for writable, view in chain if writable]
            request = b"".join(view for writable, view in chain if not writable)
            reply, done = memoryview(handle(request, sum(map(len, targets)))), 0
            for view in targets:
                part = reply[done : done + len(view)]
                view[: len(part)] = part
                done += len(part)
            queue.used[4 + 8 * slot : 12 + 8 * slot] = pack("<II", head, done)
            queue.next = (queue.next + 1) & 0xFFFF
            queue.used.cast("H")[1] = queue.next
            if queue.call:
                queue.call.write(pack("<Q", 1))

    def manage(self, request: bytes, room: int) -> bytes:
        kind, function = unpack_from("<II", request)
        if (kind, function) == (0, 5) and request[9] < len(self.devices):  # logical unit reset
            self.devices[request[9]].reset()
        return bytes(room)

    def command(self, request: bytes, room: int) -> bytes:
        """Request: 19 bytes of addressing, 32 of CDB, data. Reply: 108 of status, data."""
        if request[1] >= len(self.devices) or request[3]:
            return pack("<11xB96x", BAD_TARGET)
        self.before_command()
        try:
            data, sense = self.devices[request[1]].execute(request[19:51], memoryview(request)[51:]), b""
        except Check as check:
            data, sense = check.data, check.sense
        residue = max(room - 108 - len(data), 0)
        return pack("<II2xBx96s", len(sense), residue, 2 if sense else 0, sense) + data
