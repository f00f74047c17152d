"""Where things may stand in the source."""

import ast
import re

from tests.harness import ROOT

SQL = re.compile(
    r"\b(SELECT\b|INSERT (OR \w+ )?INTO|DELETE FROM|UPDATE \S+ SET"
    r"|(CREATE|ALTER|DROP) (\w+ )?(TABLE|INDEX)|PRAGMA )"
    r"|^(BEGIN|COMMIT|ROLLBACK|SAVEPOINT)\b"
)
DRIVERS = {"sqlite3", "psycopg"}


def speaks_sql(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and SQL.search(node.value):
            return True
        if isinstance(node, ast.Import) and any(alias.name in DRIVERS for alias in node.names):
            return True
        if isinstance(node, ast.ImportFrom) and node.module in DRIVERS:
            return True
    return False


def test_the_metadata_server_keeps_its_sql_in_one_folder():
    server = ROOT / "servers" / "metadata"
    found = [path.relative_to(server) for path in server.rglob("*.py") if speaks_sql(path)]
    assert {path.parts[0] for path in found} == {"db"}, [str(p) for p in found if p.parts[0] != "db"]
