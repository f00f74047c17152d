"""What the metadata server has lent this client: room for changes, ids, and recipes for new files."""

import random
from collections.abc import Callable

from msgspec.structs import replace

from pfsfuse.protocol.messages.delegation import MAX_LAYOUTS, MAX_LENT_IDS, Borrow, Loan
from pfsfuse.protocol.messages.metadata import Layout
from pfsfuse.protocol.recipe import Recipe

VALID_S = 2.0  # where new files go depends on free space, and on which servers are up
MIN_LENT_IDS = 256
BYTES_PER_CHANGE = 256


class Allowance:
    """The unspent part of the latest `Loan`. No I/O."""

    def __init__(self, is_up: Callable[[str], bool]) -> None:
        self.changes = 0
        self.expires_at = 0.0
        self._is_up = is_up
        self._lent_changes = self._next_id = self._end_id = self._lent_ids = 0
        self._templates: dict[Layout, list[tuple[Recipe, list[str]]]] = {}  # each with its servers
        self._wanted: dict[Layout, None] = {(0, 0): None}  # oldest first
        self._turn = random.randrange(1 << 16)

    def runs_low(self, now: float) -> bool:
        return (
            2 * self.changes <= self._lent_changes or now > self.expires_at - VALID_S / 2 or self._needs_ids
        )

    def is_spent(self, now: float) -> bool:
        return not self.changes or now >= self.expires_at or self._next_id >= self._end_id

    def request(self) -> Borrow:
        """A client that makes many files borrows more ids each time, and one that makes few wastes few."""
        ids = min(max(2 * self._lent_ids, MIN_LENT_IDS), MAX_LENT_IDS) if self._needs_ids else 0
        return Borrow(ids, list(self._wanted))

    def accept(self, loan: Loan, asked_at: float) -> None:
        self.changes = self._lent_changes = loan.changes
        self.expires_at = asked_at + VALID_S
        self._templates = {each.layout: [(r, r.servers) for r in each.recipes] for each in loan.templates}
        if loan.ids[0] < loan.ids[1]:
            self._next_id, self._end_id = loan.ids
            self._lent_ids = self._end_id - self._next_id

    def spend(self, bulk_bytes: int) -> None:
        """A loan stands for room on the server's disk, so a long link or attribute counts as several."""
        self.changes = max(self.changes - 1 - bulk_bytes // BYTES_PER_CHANGE, 0)

    def end(self) -> None:
        self.changes = self._next_id = self._end_id = self._lent_ids = 0

    def take_ids(self, count: int) -> int:
        """The first of them, or 0 if too few are left."""
        if self._next_id + count > self._end_id:
            self._next_id = self._end_id
            return 0
        self._next_id += count
        return self._next_id - count

    def take_recipe(self, layout: Layout) -> Recipe | None:
        templates = self._templates.get(layout)
        if not templates:
            if layout not in self._wanted:
                self._wanted = dict.fromkeys([*self._wanted, layout][-MAX_LAYOUTS:])
                self.expires_at = 0.0
            return None
        self._turn += 1
        template, servers = templates[self._turn % len(templates)]
        first = self.take_ids(len(template.columns)) if all(map(self._is_up, servers)) else 0
        return replace(template, object=first) if first else None

    @property
    def _needs_ids(self) -> bool:
        return 4 * (self._end_id - self._next_id) <= self._lent_ids
