"""The tables of the log of changes, in the form of `database.TABLES`."""

TABLES: dict[str, tuple[str, str]] = {}
INDEXES: dict[str, str] = {}
