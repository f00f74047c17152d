"""Queries on the scratch database for what snapshots, clones and quotas count and refer to."""

# Each gives an inode or an id, and then the values that describe the fault.
WRONG_SHARED_COUNTS = """
    SELECT ino, shared, (SELECT coalesce(sum(blocks), 0) FROM shares s WHERE s.ino = n.ino) AS found
    FROM nodes n WHERE shared != found
"""
WRONG_SNAPSHOT_COUNTS = """
    SELECT ino, snapshots, (SELECT count(*) FROM snapshots s WHERE s.directory = n.ino AND listed) AS found
    FROM nodes n WHERE n.directory AND snapshots != found
"""
UNPROTECTED_FILES = (
    "SELECT ino FROM nodes WHERE NOT (layer OR frozen) AND ino IN (SELECT content FROM old_inodes)"
)
UNREFERENCED_LAYERS = """
    SELECT ino FROM nodes WHERE layer AND nlink AND ino NOT IN trims
    AND ino NOT IN (SELECT content FROM old_inodes)
    AND ino NOT IN (SELECT layer FROM shares WHERE ino IN (SELECT ino FROM nodes))
"""
BROKEN_SHARES = """
    SELECT s.ino, s.layer FROM shares s JOIN nodes USING (ino) LEFT JOIN nodes l ON l.ino = s.layer
    WHERE l.ino IS NULL OR NOT l.layer OR CASE WHEN l.sparse
        THEN coalesce((SELECT start > s.first FROM extents e
                       WHERE e.ino = l.ino AND stop >= s.first + s.blocks ORDER BY stop LIMIT 1), 1)
        ELSE s.first + s.blocks > l.blocks END
    GROUP BY 1, 2
"""
LOST_CONTENTS = "SELECT ino, content FROM old_inodes WHERE content AND content NOT IN (SELECT ino FROM nodes)"
LOST_SNAPSHOTS = """
    SELECT until FROM old_inodes UNION SELECT until FROM old_entries EXCEPT SELECT id FROM snapshots
"""
STRAY_QUOTAS = """
    SELECT id, directory FROM quotas q
    WHERE NOT EXISTS (SELECT 1 FROM nodes n WHERE n.ino = q.directory AND (n.quota IS NULL OR n.quota = q.id))
"""
WRONG_QUOTA_TOTALS = """
    SELECT id, directory, used_bytes, used_files, coalesce(bytes, 0) AS b, coalesce(files, 0) AS f
    FROM quotas LEFT JOIN (
        SELECT m.quota AS id, sum(bytes) AS bytes, count(*) AS files
        FROM members m JOIN nodes USING (ino) GROUP BY 1
    ) USING (id) WHERE (used_bytes, used_files) != (b, f)
"""
# While some directory is being counted, its entries may rightly differ from it.
IN_WRONG_QUOTAS = """
    WITH due (ino, quota) AS (
        SELECT e.ino, m.quota FROM entries e JOIN members m ON m.ino = e.parent JOIN quotas ON id = m.quota
        UNION SELECT e.ino, id FROM entries e JOIN nodes p ON p.ino = e.parent JOIN quotas ON id = p.quota
    ), listed (ino, quota) AS (
        SELECT ino, quota FROM members JOIN quotas ON id = quota WHERE ino IN (SELECT ino FROM entries)
    )
    SELECT DISTINCT ino FROM (
        SELECT * FROM (SELECT * FROM due EXCEPT SELECT * FROM listed)
        UNION SELECT * FROM (SELECT * FROM listed EXCEPT SELECT * FROM due)
    ) JOIN nodes USING (ino) WHERE nlink AND NOT EXISTS (SELECT 1 FROM recounts)
"""
