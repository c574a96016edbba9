"""Habits of real hardware, which tests switch on and off with the files in STATE/habits.

A script may be writing or deleting a file while it is read, so a value that makes no sense counts as no value.
"""

import os
import re
from contextlib import suppress

NUMBER = re.compile(rb"[0-9]{1,12}(\.[0-9]+)?")


class Habits:
    """The habits whose file names start with one prefix. All views of a folder share one listing."""

    def __init__(self, folder: str, listing: set[str], prefix: str = "") -> None:
        self.folder = folder
        self.listing = listing
        self.prefix = prefix

    @classmethod
    def in_state(cls, state: str) -> "Habits":
        habits = cls(f"{state}/habits", set())
        os.makedirs(habits.folder, exist_ok=True)
        habits.refresh()
        return habits

    def of(self, owner: str) -> "Habits":
        """The habits of one drive or cartridge."""
        return Habits(self.folder, self.listing, f"{owner}.")

    def refresh(self) -> None:
        self.listing.clear()
        with suppress(OSError):
            self.listing.update(os.listdir(self.folder))

    def __contains__(self, name: str) -> bool:
        return self.prefix + name in self.listing

    def path(self, name: str) -> str:
        return f"{self.folder}/{self.prefix}{name}"

    def owners(self, name: str) -> set[str]:
        """The drives or cartridges that have this habit."""
        return {file.removesuffix(f".{name}") for file in self.listing if file.endswith(f".{name}")}

    def numbers(self, name: str) -> list[float]:
        if name not in self:
            return []
        try:
            with open(self.path(name), "rb") as file:
                words = file.read().split()
        except OSError:
            return []
        return [float(word) for word in words if NUMBER.fullmatch(word)]

    def number(self, name: str, default: float) -> float:
        numbers = self.numbers(name)
        return numbers[0] if numbers else default

    def stretch(self, name: str) -> range:
        """The blocks that a file with `FIRST COUNT` names."""
        match self.numbers(name):
            case [first, count]:
                return range(int(first), int(first + count))
            case _:
                return range(0)

    def add(self, name: str) -> None:
        with suppress(OSError):
            open(self.path(name), "w").close()
        self.listing.add(self.prefix + name)

    def discard(self, name: str) -> None:
        if name in self:
            with suppress(OSError):
                os.remove(self.path(name))
            self.listing.remove(self.prefix + name)
