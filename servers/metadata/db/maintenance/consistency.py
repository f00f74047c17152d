"""Queries that find where the metadata, as copied to the scratch database, contradicts itself."""

from collections.abc import Iterable, Iterator

from pfsfuse.protocol.attributes import ROOT
from pfsfuse.servers.metadata.db.maintenance.live import SideTable
from pfsfuse.servers.metadata.db.maintenance.scratch import ScratchDatabase

Entry = tuple[int, bytes, int]  # directory, name, inode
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


class Consistency:
    """Each query sees the corrections that the caller has noted with `remove_entry` and `set_field`."""

    def __init__(self, scratch: ScratchDatabase) -> None:
        self._scratch = scratch

    async def unreadable_inodes(self) -> Iterator[int]:
        return await self._inodes("SELECT ino FROM nodes WHERE directory IS NULL")

    async def bad_entries(self, fault: str) -> Iterable[Entry]:
        """`fault` is a key of `BAD_ENTRIES`."""
        return await self._scratch.select(BAD_ENTRIES[fault])

    async def unreached_directories(self) -> Iterator[int]:
        """Those below neither the root nor a directory without a name, so in or below a cycle."""
        tops = f"SELECT ino FROM nodes WHERE ino = {ROOT} OR (directory IS NOT 0 AND {NAMELESS})"
        await self._scratch.run("CREATE TABLE reached (ino INTEGER PRIMARY KEY)")
        await self._scratch.run(f"INSERT INTO reached {BELOW.format(tops)}")
        return await self._inodes("SELECT ino FROM nodes WHERE directory AND ino NOT IN reached")

    def cycle_above(self, ino: int) -> Entry | None:
        """An entry of the cycle that cuts the directory off; None if it has been reached since."""
        quick = self._scratch.quick
        if quick("SELECT 1 FROM reached WHERE ino = ?", ino).fetchone():
            return None
        passed: dict[int, tuple[int, bytes]] = {}
        while ino not in passed:
            passed[ino] = quick("SELECT parent, name FROM entries WHERE ino = ?", ino).fetchone()
            ino = passed[ino][0]
        return *passed[ino], ino

    async def mark_reached(self, ino: int) -> None:
        await self._scratch.run(f"INSERT OR IGNORE INTO reached {BELOW.format('SELECT ?')}", ino)

    async def wrong_values(self, field: str) -> Iterable[tuple[int, int, int]]:
        """For a key of `FIELDS`: each inode, what it records, and what it should."""
        query = f"WITH t (ino, recorded, found) AS ({FIELDS[field][1]}) SELECT * FROM t"
        return await self._scratch.select(f"{query} WHERE recorded != found")

    async def bad_extents(self) -> Iterator[int]:
        return await self._inodes(BAD_EXTENTS)

    async def absent_inodes_in(self, table: SideTable) -> Iterator[int]:
        return await self._inodes(
            f"SELECT DISTINCT ino FROM {table} WHERE ino NOT IN (SELECT ino FROM nodes)"
        )

    async def linked_but_listed_as_removed(self) -> Iterator[int]:
        return await self._inodes("SELECT ino FROM nodes WHERE nlink > 0 AND ino IN orphans")

    async def removed_but_not_listed(self) -> Iterator[int]:
        return await self._inodes("SELECT ino FROM nodes WHERE nlink = 0 AND ino NOT IN orphans")

    async def linked_but_nameless(self) -> Iterator[int]:
        return await self._inodes(
            f"SELECT ino FROM nodes WHERE nlink > 0 AND NOT layer AND ino NOT IN drafts AND {NAMELESS}"
        )

    def remove_entry(self, parent: int, name: bytes, ino: int) -> None:
        self._scratch.quick(
            "DELETE FROM entries WHERE ino = ? AND parent = ? AND name = ?", ino, parent, name
        )

    def set_field(self, ino: int, field: str, value: int) -> None:
        self._scratch.quick(f"UPDATE nodes SET {field} = ? WHERE ino = ?", value, ino)

    async def _inodes(self, query: str) -> Iterator[int]:
        return (row[0] for row in await self._scratch.select(query))
