"""The tables of the log of changes, in the form of `database.TABLES`."""

TABLES = {"changes": ("start BIGINT, previous BIGINT, stamp BIGINT, batch BLOB", "start")}
INDEXES: dict[str, str] = {}
