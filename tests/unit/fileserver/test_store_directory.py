"""Claiming a server's directory."""

import json
import shutil

import pytest

from pfsfuse.errors import UserError
from pfsfuse.servers.directory import IDENTITY, claim_directory
from tests.unit.fileserver.store_rig import config_for


def claim(directory, may_format=False, kind="file server", **settings):
    return claim_directory(
        *config_for(directory, **settings), kind=kind, format_version=1, may_format=may_format
    )


@pytest.fixture
def formatted(tmp_path):
    """A copy, since this process keeps the lock on the original."""
    assert claim(tmp_path / "deep" / "original", may_format=True)
    return shutil.copytree(tmp_path / "deep" / "original", tmp_path / "copy")


def test_a_missing_or_empty_directory_needs_formatting(tmp_path):
    with pytest.raises(UserError, match=r"does not exist.*--format"):
        claim(tmp_path / "absent")
    (tmp_path / "lost+found").mkdir()
    with pytest.raises(UserError, match=r"is empty.*--format"):
        claim(tmp_path)
    assert claim(tmp_path, may_format=True)


def test_formatting_its_own_directory_is_harmless_and_locks_it(formatted):
    assert not claim(formatted, may_format=True)
    with pytest.raises(UserError, match="in use"):
        claim(formatted)


def test_other_things_are_left_alone(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(UserError, match=r"thesis\.tex"):
        claim(tmp_path, may_format=True)
    with pytest.raises(UserError, match="Not a directory"):
        claim(tmp_path / "thesis.tex", may_format=True)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"cluster": "other"}, "another cluster"),
        ({"name": "b"}, "another server"),
        ({"kind": "metadata server"}, "another server"),
        ({"block_bytes": 4096}, "block_size of 64 KiB.* 4 KiB"),
    ],
)
def test_a_directory_that_does_not_match_is_refused(formatted, settings, cause):
    with pytest.raises(UserError, match=cause):
        claim(formatted, may_format=True, **settings)


@pytest.mark.parametrize(
    ("text", "cause"), [(json.dumps({"format_version": 2}), "format version 2"), ("{", "damaged")]
)
def test_an_identity_that_cannot_be_read_is_refused(formatted, text, cause):
    (formatted / IDENTITY).write_text(text)
    with pytest.raises(UserError, match=cause):
        claim(formatted, may_format=True)
