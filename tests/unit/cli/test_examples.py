"""The files in conf/, and the page that describes the keys, match the code."""

import dataclasses
import re
import subprocess
import sys
from pathlib import Path

import pytest

from pfsfuse.config import CLIENT_KEYS, keys
from pfsfuse.config.reader import parse_config
from tests.harness import ROOT

EXAMPLE = (ROOT / "conf" / "pfs.toml").read_text()


def test_the_example_loads_and_shows_every_key_with_its_default(tmp_path):
    (tmp_path / "pfs.secret").write_text("0123456789abcdef\n")
    uncommented = re.sub(r"(?m)^#(?=\w)", "", EXAMPLE)
    assert set(re.findall(r"(?m)^(\w+) =", uncommented)) == keys.TOP_LEVEL.keys() - {"secret"}
    plain, full = (parse_config(text, tmp_path / "pfs.toml") for text in (EXAMPLE, uncommented))
    no_default = dict.fromkeys(("stripe_width", "tls", "cache_dir", "log_file", "metrics"))
    assert dataclasses.replace(full, file_servers=plain.file_servers, **no_default) == plain


def test_the_manual_has_a_row_for_every_key():
    rows = re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs" / "configuration.md").read_text())
    assert set(rows) == keys.TOP_LEVEL.keys() | keys.SERVER.keys()


def test_the_fstab_line_sets_only_client_keys():
    *_, line = (ROOT / "conf" / "fstab").read_text().splitlines()
    _, _, kind, options, _, _ = line.split()
    assert kind == "fuse.pfsfuse"
    assert set(re.findall(r"(\w+)=", options)) <= CLIENT_KEYS


@pytest.mark.parametrize("unit", sorted((ROOT / "conf").glob("*.service")), ids=lambda unit: unit.name)
def test_systemd_accepts_the_unit(unit, tmp_path):
    # systemd checks that the program exists, and this one need not be installed.
    copy = tmp_path / unit.name
    copy.write_text(
        unit.read_text().replace("/usr/local/bin/pfs", f'"{Path(sys.executable).with_name("pfs")}"')
    )
    result = subprocess.run(["systemd-analyze", "verify", copy], capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stderr
    assert "pfsfuse" not in result.stderr  # a misspelt directive is only a warning
    assert "\nType=notify\n" in unit.read_text()
