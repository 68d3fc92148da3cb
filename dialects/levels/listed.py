"""A marked workspace for a few entries at a time. It lists them as they come, and ranks them with vector compares."""

from __future__ import annotations

from const.dialects.imp.libraries import CLibrary
from const.dialects.levels.marked import MARK, UNMARK, Marked, routines

LIST = 0.7  # nanoseconds to flag an entry and list it if it is new, each time that it is written
PLACE = 1.0  # to put it in its place, once for each entry
COMPARE = 0.012  # more, for each other entry that it is ranked against
MOST_RANKED = 160  # entries. More are sorted by their marks after all, which then costs more than it would have.


class Listed(Marked):
    name, most_cells = "listed", 1 << 31
    libraries: tuple[CLibrary, ...] = (*Marked.libraries, routines(name, ("marked_new", "LANES")))

    def nanoseconds(self, inserts: float, entries: float, cells: float, drains: float) -> float:
        each = entries / drains
        return inserts * LIST + entries * (PLACE + (COMPARE * each if each <= MOST_RANKED else MARK + UNMARK))


LISTED = Listed()
