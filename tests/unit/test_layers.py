"""Where things may stand in the source."""

import ast
import re

from tests.harness import ROOT

SQL = re.compile(
    r"\b(SELECT\b|INSERT (OR \w+ )?INTO|DELETE FROM|UPDATE \S+ SET"
    r"|(CREATE|ALTER|DROP) (\w+ )?(TABLE|INDEX)|PRAGMA )"
    r"|^(BEGIN|COMMIT|ROLLBACK|SAVEPOINT)\b"
)


def speaks_sql(path):
    constants = (
        node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)
    )
    return any(isinstance(value, str) and SQL.search(value) for value in constants)


def test_the_metadata_server_keeps_its_sql_in_one_folder():
    server = ROOT / "servers" / "metadata"
    found = [path.relative_to(server) for path in server.rglob("*.py") if speaks_sql(path)]
    assert {path.parts[0] for path in found} == {"db"}, [str(p) for p in found if p.parts[0] != "db"]
