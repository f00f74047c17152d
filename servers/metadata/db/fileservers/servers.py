"""The file servers that the cluster knows, and the store that is enrolled under each name."""

from pfsfuse.config import Address
from pfsfuse.servers.directory import FORMAT_1_ID
from pfsfuse.servers.metadata.db.counters import counter, set_counter
from pfsfuse.servers.metadata.db.database import Database

ACTIVE, DRAINING, REMOVED = "active", "draining", "removed"


def all_servers(database: Database) -> list[tuple[str, Address, str]]:
    """Name, address and state."""
    rows = database.execute("SELECT name, host, port, state FROM servers ORDER BY name")
    return [(name, Address(host, port), state) for name, host, port, state in rows]


def state_of(database: Database, name: str) -> str | None:
    rows = database.execute("SELECT state FROM servers WHERE name = ?", (name,))
    return rows[0][0] if rows else None


def save_address(database: Database, name: str, address: Address) -> None:
    """A new name becomes an active server, with no store yet."""
    if state_of(database, name) is None:
        database.execute(
            "INSERT INTO servers VALUES (?, ?, ?, ?)", (name, address.host, address.port, ACTIVE)
        )
        set_counter(database, f"store of {name}", 0)
    else:
        query = "UPDATE servers SET host = ?, port = ? WHERE name = ? AND (host != ? OR port != ?)"
        database.execute(query, (address.host, address.port, name, address.host, address.port))


def save_state(database: Database, name: str, state: str) -> None:
    database.execute("UPDATE servers SET state = ? WHERE name = ?", (state, name))


def store_of(database: Database, name: str) -> int:
    """0 if none is enrolled yet."""
    return counter(database, f"store of {name}", default=FORMAT_1_ID)


def save_store(database: Database, name: str, store: int) -> None:
    """The store that had the name before is remembered as replaced."""
    if before := store_of(database, name):
        set_counter(database, _replaced(name, before), 1)
    database.execute("DELETE FROM counters WHERE name = ?", (_replaced(name, store),))
    set_counter(database, f"store of {name}", store)


def was_replaced(database: Database, name: str, store: int) -> bool:
    return bool(counter(database, _replaced(name, store)))


def _replaced(name: str, store: int) -> str:
    return f"replaced store {store} of {name}"
