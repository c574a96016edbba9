"""The files in STATE in which tests can see what the devices were made to do."""

LONG_JOURNEY_BLOCKS = 20
WINDING_COMMANDS = {0x01: "REWIND", 0x11: "SPACE", 0x2B: "LOCATE"}


class Trail:
    def __init__(self, state: str) -> None:
        self.state = state

    def append(self, name: str, *words: str | int) -> None:
        with open(f"{self.state}/{name}", "a") as file:
            print(*words, file=file)

    def note_load(self, barcode: str) -> None:
        self.append("moves", "load", barcode)

    def note_motion(self, operation: int, start: int, end: int) -> None:
        if operation in WINDING_COMMANDS and abs(end - start) > LONG_JOURNEY_BLOCKS:
            self.append("journeys", WINDING_COMMANDS[operation], start, end)

    def note_oversized_read(self, block: int, asked: int, returned: int) -> None:
        self.append("oversized-reads", block, asked, returned)
