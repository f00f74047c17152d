"""Checks the metadata against itself. The survey shows one moment, so work in progress cannot confuse it."""

from collections.abc import Callable
from functools import partial

from pfsfuse.protocol.attributes import ROOT
from pfsfuse.protocol.messages.maintenance import Verdict
from pfsfuse.servers.metadata.maintenance.fsck.repair import Repair
from pfsfuse.servers.metadata.maintenance.fsck.scratch_database import ScratchDatabase
from pfsfuse.servers.metadata.maintenance.progress_queue import ProgressQueue
from pfsfuse.servers.metadata.namespace.change import Change
from pfsfuse.servers.metadata.service.context import Context

NAMELESS = f"ino != {ROOT} AND ino NOT IN (SELECT ino FROM entries)"
BAD_ENTRIES = {
    "names an inode that does not exist": """
        SELECT parent, name, ino FROM entries WHERE ino NOT IN (SELECT ino FROM nodes)""",
    "is in a directory that does not exist": f"""
        SELECT parent, name, ino FROM entries WHERE parent NOT IN (SELECT ino FROM nodes)
        OR parent IN (SELECT ino FROM nodes WHERE NOT directory OR (nlink = 0 AND {NAMELESS}))""",
    "is a second name for a directory": f"""
        SELECT parent, name, ino FROM (
            SELECT e.*, row_number() OVER (PARTITION BY ino ORDER BY e.parent != n.parent) AS place
            FROM entries e JOIN nodes n USING (ino) WHERE directory
        ) WHERE place > 1 OR ino = {ROOT}""",
}
# field: (what it is called, each inode with what it records and what is so)
FIELDS = {
    "nlink": (
        "link count",
        f"""SELECT ino, nlink, CASE WHEN directory
            THEN 2 + (SELECT count(*) FROM entries e JOIN nodes c USING (ino)
                      WHERE e.parent = n.ino AND c.directory)
            ELSE (SELECT count(*) FROM entries e WHERE e.ino = n.ino) END
        FROM nodes n WHERE NOT ({NAMELESS}) OR (directory AND nlink)""",
    ),
    "parent": (
        "parent",
        "SELECT ino, n.parent, e.parent FROM nodes n JOIN entries e USING (ino) WHERE directory",
    ),
    "xattrs": (
        "count of extended attributes",
        "SELECT ino, xattrs, (SELECT count(*) FROM xattrs x WHERE x.ino = n.ino) FROM nodes n",
    ),
}
BAD_EXTENTS = """
    SELECT ino FROM nodes LEFT JOIN (
        SELECT ino, sum(stop - start) AS total, max(stop) AS last, max(start >= stop OR start < before) AS bad
        FROM (SELECT *, lag(stop, 1, 0) OVER (PARTITION BY ino ORDER BY stop) AS before FROM extents)
        GROUP BY ino
    ) USING (ino)
    WHERE CASE WHEN sparse THEN total IS NOT blocks OR last > end_block OR bad
          WHEN NOT sparse THEN total NOT NULL OR blocks > end_block END
"""
BELOW = """
    WITH RECURSIVE below (ino) AS (
        {} UNION SELECT e.ino FROM below JOIN entries e ON e.parent = below.ino JOIN nodes n ON n.ino = e.ino
        WHERE n.directory IS NOT 0
    ) SELECT ino FROM below
"""


class MetadataCheck:
    def __init__(
        self, context: Context, scratch: ScratchDatabase, progress_queue: ProgressQueue, *, repair: bool
    ) -> None:
        self._context, self._scratch, self._progress_queue, self._repair = (
            context,
            scratch,
            progress_queue,
            repair,
        )
        self._mending = Repair(context, scratch)

    async def run(self) -> None:
        """Bad entries leave the survey as they are found, so later steps see what their removal leaves."""
        scratch = self._scratch
        for (ino,) in await scratch.select("SELECT ino FROM nodes WHERE directory IS NULL"):
            await self._progress_queue.report(f"{scratch.describe(ino)}: its inode cannot be read")
        for fault, query in BAD_ENTRIES.items():
            for parent, name, ino in await scratch.select(query):
                await self._bad_entry(parent, name, ino, fault)
        await self._check_cycles()
        await self._check_fields()
        await self._check_side_tables()
        # Last, since it changes the root and the directories that it names.
        for (ino,) in await scratch.select(f"SELECT ino FROM nodes WHERE nlink > 0 AND {NAMELESS}"):
            text = f"inode {ino}: has no name; it belongs in /lost+found"
            await self._found(text, partial(self._mending.give_name, ino))

    async def _check_cycles(self) -> None:
        scratch = self._scratch
        tops = f"SELECT ino FROM nodes WHERE ino = {ROOT} OR (directory IS NOT 0 AND {NAMELESS})"
        await scratch.run("CREATE TABLE reached (ino INTEGER PRIMARY KEY)")
        await scratch.run(f"INSERT INTO reached {BELOW.format(tops)}")
        for (ino,) in await scratch.select("SELECT ino FROM nodes WHERE directory AND ino NOT IN reached"):
            if scratch.quick("SELECT 1 FROM reached WHERE ino = ?", ino).fetchone():
                continue
            passed: dict[int, tuple[int, bytes]] = {}
            while ino not in passed:
                passed[ino] = scratch.quick("SELECT parent, name FROM entries WHERE ino = ?", ino).fetchone()
                ino = passed[ino][0]
            await self._bad_entry(*passed[ino], ino, "is inside itself, and so out of reach")
            await scratch.run(f"INSERT OR IGNORE INTO reached {BELOW.format('SELECT ?')}", ino)

    async def _check_fields(self) -> None:
        scratch = self._scratch
        for field, (label, query) in FIELDS.items():
            differing = f"WITH t (ino, recorded, found) AS ({query}) SELECT * FROM t WHERE recorded != found"
            for ino, recorded, found in await scratch.select(differing):
                text = f"{scratch.describe(ino)}: its {label} is {recorded}, but should be {found}"
                await self._found(text, partial(self._mending.set_field, ino, field, found))
                scratch.quick(f"UPDATE nodes SET {field} = ? WHERE ino = ?", found, ino)

    async def _check_side_tables(self) -> None:
        scratch, mending = self._scratch, self._mending
        for (ino,) in await scratch.select(BAD_EXTENTS):
            text = f"{scratch.describe(ino)}: its size, block count and extents disagree"
            await self._found(text, partial(mending.recount_blocks, ino))
        for table in "extents", "xattrs", "orphans":
            query = f"SELECT DISTINCT ino FROM {table} WHERE ino NOT IN (SELECT ino FROM nodes)"
            for (ino,) in await scratch.select(query):
                text = f"inode {ino}: does not exist, but has rows in the table {table}"
                await self._found(text, partial(mending.delete_rows, table, ino))
        for (ino,) in await scratch.select("SELECT ino FROM nodes WHERE nlink > 0 AND ino IN orphans"):
            text = f"{scratch.describe(ino)}: has links, but is listed as removed"
            await self._found(text, partial(mending.unlist_orphan, ino))
        for (ino,) in await scratch.select("SELECT ino FROM nodes WHERE nlink = 0 AND ino NOT IN orphans"):
            await self._found(f"inode {ino}: was removed, but never freed", partial(mending.list_orphan, ino))

    async def _bad_entry(self, parent: int, name: bytes, ino: int, fault: str) -> None:
        self._scratch.quick(
            "DELETE FROM entries WHERE ino = ? AND parent = ? AND name = ?", ino, parent, name
        )
        text = f"{self._scratch.describe(parent, name)}: {fault}"
        await self._found(text, partial(self._mending.remove_entry, parent, name, ino))

    async def _found(self, text: str, mend: Callable[[], Change]) -> None:
        verdict = Verdict.PROBLEM
        if self._repair:
            try:
                await self._context.requests.change_as_server(mend)
                verdict = Verdict.REPAIRED
            except OSError as error:
                text += f" (not repaired: {error.strerror})"
        await self._progress_queue.report(text, verdict)
