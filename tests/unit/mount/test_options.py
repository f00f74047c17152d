"""Mount options, as fstab and `mount` pass them."""

import pytest

from pfsfuse.errors import UserError
from pfsfuse.mount.options import AccessTimes, parse_options


@pytest.mark.parametrize(
    ("text", "recorded", "kernel"),
    [
        ("", AccessTimes.NEVER, ["noatime"]),
        ("atime", AccessTimes.RELATIVE, []),  # libfuse 3.15 and later refuse the word
        ("noatime,relatime", AccessTimes.RELATIVE, []),
        ("strictatime", AccessTimes.STRICT, []),
        ("strictatime,noatime", AccessTimes.NEVER, ["noatime"]),
        ("nodiratime", AccessTimes.RELATIVE_FILES, []),
        ("noatime,nodiratime", AccessTimes.NEVER, ["noatime"]),
        ("nodiratime,strictatime", AccessTimes.STRICT_FILES, []),
        ("strictatime,ro", AccessTimes.NEVER, ["ro"]),
        ("ro,strictatime,rw", AccessTimes.STRICT, ["rw"]),
    ],
)
def test_access_times(text, recorded, kernel):
    options = parse_options([text])
    assert (options.access_times, options.kernel) == (recorded, kernel)


@pytest.mark.parametrize(("text", "waits"), [("sync", True), ("dirsync", True), ("sync,async", False)])
def test_synchronous_mounts_wait_for_every_change(text, waits):
    assert ("dirsync" in parse_options([text]).client) == waits


@pytest.mark.parametrize(
    ("text", "advice"),
    [("uid=1000", "chown"), ("umask=022", "chmod"), ("ro=1", "takes no value"), ("nosuud", "mean nosuid")],
)
def test_a_wrong_option_gets_fitting_advice(text, advice):
    with pytest.raises(UserError, match=advice):
        parse_options([text])


@pytest.mark.parametrize(("text", "path"), [("", ""), ("subdir=/", "/"), ("subdir=//a/./b=c/", "/a/b=c")])
def test_subdir_has_one_spelling(text, path):
    assert parse_options([text]).subdir == path


@pytest.mark.parametrize("text", ["subdir", "subdir=", "subdir=a", "subdir=/a/../b"])
def test_subdir_starts_at_the_root(text):
    with pytest.raises(UserError, match="subdir=/PATH"):
        parse_options([text])


def test_an_option_with_a_value_is_not_taken_for_a_flag():
    with pytest.raises(UserError, match=r"^unknown mount option 'euid=0'$"):
        parse_options(["euid=0"])
