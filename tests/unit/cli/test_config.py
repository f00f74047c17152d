"""Reading and editing the configuration."""

import codecs
import dataclasses
import re
import stat
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pfsfuse.config import (
    CLIENT_KEYS,
    Address,
    Config,
    ServerConfig,
    TlsConfig,
    keys,
    load_config,
    values,
    writer,
)
from pfsfuse.config.reader import parse_config
from pfsfuse.errors import UserError

PATH = Path("/etc/pfs/pfs.toml")
SECRET = 'secret = "0123456789abcdef"\n'
BASE = f"""# café
cluster = "c"
{SECRET}metadata_servers = [{{name = "m", address = 7400}}]
file_servers = [
    {{name = "a", address = ":7410"}},
    {{name = "b", address = "[::1]:7410", directory = "/disk/b", capacity = "1G"}},
    {{name = "c", address = "host.example:7410", directory = "data/c", metrics = 9100}},
]
"""
TABLES = f"""cluster = "c"
{SECRET}
[[metadata_servers]]
name = "m"
address = 7400

[[file_servers]]  # the first
name = "a"
address = 7410
"""


def parse(extra=""):
    return parse_config(BASE + extra, PATH)


def complaint(text):
    with pytest.raises(UserError) as caught:
        parse_config(text, PATH)
    assert "\n" not in str(caught.value)
    assert str(caught.value).startswith(f"{PATH}: ")
    return str(caught.value)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "pfs.toml").write_text(BASE, encoding="utf-8")
    return tmp_path / "pfs.toml"


def test_servers_take_loopback_their_name_and_the_common_capacity_by_default():
    config = parse('capacity = "2 MiB"')
    assert config.metadata_servers == (ServerConfig("m", Address("127.0.0.1", 7400), Path("/etc/pfs/m")),)
    assert config.file_servers == (
        ServerConfig("a", Address("127.0.0.1", 7410), Path("/etc/pfs/a"), 2 << 20),
        ServerConfig("b", Address("::1", 7410), Path("/disk/b"), 1 << 30),
        ServerConfig(
            "c", Address("host.example", 7410), Path("/etc/pfs/data/c"), 2 << 20, Address("127.0.0.1", 9100)
        ),
    )


def test_every_setting_has_a_key():
    fields = {field.name for field in dataclasses.fields(Config)} - {"path"}
    assert fields <= {key.field for key in keys.TOP_LEVEL.values()}


@pytest.mark.parametrize(
    ("line", "field", "value"),
    [
        ('cache_size = "2MB"', "cache_bytes", 2 << 20),
        ('cache_size = " 1.5 gib "', "cache_bytes", 3 << 29),
        ("cache_size = 1_048_576", "cache_bytes", 1 << 20),
        ('change_log_age = "7 Days"', "change_log_age_s", 7 * 86_400),
        ('change_log_size = "0 MB"', "change_log_bytes", 0),
        ('block_size = "4K"', "block_bytes", 4096),
        ('lease = "500ms"', "lease_s", 0.5),
        ('lease = "2 min"', "lease_s", 120),
        ("lease = 2.5", "lease_s", 2.5),
        ('harvest_low = "25%"', "harvest_low", 0.25),
        ("harvest_high = 0.75", "harvest_high", 0.75),
        ('stripe_width = "2"', "stripe_width", 2),
        ('kernel_names = "off"', "kernel_names", False),
        ('consistency = "open-close"', "consistency", "open-close"),
        ('log_file = "logs/m.log"', "log_file", Path("/etc/pfs/logs/m.log")),
        ('database = "sqlite"', "database", None),
        ('database = "postgresql:///pfs"', "database", "postgresql:///pfs"),
        (
            'tls = {certificate = "/c", key = "/k", authority = "/a"}',
            "tls",
            TlsConfig(*map(Path, ("/c", "/k", "/a"))),
        ),
    ],
)
def test_spellings(line, field, value):
    assert getattr(parse(line), field) == value


@pytest.mark.parametrize(("replicas", "majority"), [(1, 1), (2, 2), (3, 2)])
def test_quorums_default_to_a_majority(replicas, majority):
    config = parse(f"replicas = {replicas}")
    assert (config.write_quorum, config.read_quorum) == (majority, majority)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("blok_size = 4096", "unknown key 'blok_size'; the nearest known one is 'block_size'"),
        ("Cache-Size = 4096", "the nearest known one is 'cache_size'"),
        ('stripe_size = "100 KiB"', "stripe_size (100 KiB) must be a multiple of block_size (64 KiB)"),
        ("block_size = 1000", "multiple of 4 KiB"),
        ('block_size = "2 MiB"', "at most 1 MiB"),
        ('cache_size = "64 KiB"', "at least 2 blocks"),
        ('window_size = "4 KiB"', "must hold a block"),
        ("stripe_width = 4", "stripe_width (4) is above the number of file servers (3)"),
        ("replicas = 4", "replicas (4) is above the number of file servers (3)"),
        ("replicas = 3\nread_quorum = 1", "R + W > N"),
        ("replicas = 2\nwrite_quorum = 1", "2W > N"),
        ("write_quorum = 2", "above replicas (1)"),
        ('harvest_low = "60%"', "must be below harvest_high"),
        ("harvest_high = 50", '"25%" or 0.25'),
        ('cache_size = "2 parsecs"', "cache_size = '2 parsecs': expected a size"),
        ('cache_size = "1,5 GiB"', "expected a size"),
        ("lease = -1", "expected a time"),
        ("lease = nan", "expected a time"),
        ("lease = inf", "expected a time"),
        ("replicas = true", "expected a whole number"),
        ("replicas = 1.5", "expected a whole number"),
        ("metrics = 70000", "from 1 to 65535"),
        ('consistency = "loose"', '"strict" or "open-close"'),
        ('tls = {key = "k"}', "tls: the key 'certificate' is missing"),
        ('secret_file = "s"', "exactly one of"),
        ("```\n", "remove the ``` lines"),
        ("backup_keep = 101", "at most 100"),
        ("change_log_size = 256", "at least 4 KiB"),
        ('change_log_size = "off"', "or 0 for no log"),
        ('backup_every = "-1h"', "or 0 for never"),
        ("cache_size = 2MB\n", "need quotes"),
        ("lease =\u00a02", "no-break space"),
        ("lease = \u201c2s\u201d", "left double quotation mark"),
        ("lease = 1\nlease = 2\n", "only once"),
        pytest.param("lease = " + "[" * 100_000, "not valid TOML", id="deep"),
    ],
)
def test_a_mistake_is_named(lines, cause):
    assert cause in complaint(BASE + lines)


@pytest.mark.parametrize(("spelling", "seconds"), [(0, 0), ("0", 0), (0.0, 0), ("0 h", 0), ("30min", 1800)])
def test_zero_turns_an_interval_off(spelling, seconds):
    assert values.parse_interval(spelling) == seconds


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('name = "b"', 'name = "m"', "the name m is given to more than one server"),
        ('name = "b"', 'name = "../b"', "file_servers, entry 2: name = '../b'"),
        ('":7410"', "7400", "the address 127.0.0.1:7400 is given"),
        ('":7410"', '7410, directory = "m"', "the directory /etc/pfs/m on 127.0.0.1 is given"),
        ('":7410"', '"host"', "HOST:PORT"),
        ("address = 7400", "adress = 7400", "the nearest known one is 'address'"),
        ("7400}", '7400}, {name = "n", address = 7401}', "need a PostgreSQL URL"),
        ('[{name = "m", address = 7400}]', "[]", "at least one server"),
        ('cluster = "c"', "", "'cluster' is missing"),
        (SECRET, "", "exactly one of"),
    ],
)
def test_a_mistake_among_the_servers_is_named(old, new, cause):
    assert cause in complaint(BASE.replace(old, new))


def test_a_key_appended_below_a_table_is_explained():
    assert "move it above the first [table]" in complaint(TABLES + "lease = 2")


def test_messages_never_show_a_secret():
    assert "hunter2" not in complaint(BASE.replace(SECRET, 'secret = "hunter2"\n'))
    assert "hunter2" not in complaint(BASE + 'database = "mysql://pfs:hunter2@host"')


@given(st.sampled_from(sorted(keys.TOP_LEVEL)), st.text() | st.floats() | st.integers() | st.lists(st.none()))
def test_any_value_is_read_or_refused_in_one_line(key, value):
    try:
        assert keys.parse_table({key: value}, keys.TOP_LEVEL, PATH.parent).keys() == {
            keys.TOP_LEVEL[key].field
        }
    except UserError as error:
        assert str(error).startswith(key) and "\n" not in str(error)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
    ],
)
def test_reads_the_same_however_it_was_saved(file, mark, encoding, newline):
    plain = load_config(file)
    file.write_bytes(mark + BASE.replace("\n", newline).encode(encoding))
    assert load_config(file) == plain


def test_files_that_cannot_be_read(file):
    file.write_bytes(BASE.encode("cp1252"))
    for path, cause in (
        (file, "line 1 is not valid UTF-8"),
        (file.parent, "is a directory"),
        (file.with_name("absent"), "No such file"),
        ("/dev/zero", "larger than 1 MiB"),
    ):
        with pytest.raises(UserError, match=cause):
            load_config(path)


def test_a_secret_file_reads_like_an_inline_secret(file):
    inline = load_config(file)
    file.write_text(BASE.replace(SECRET, 'secret_file = "key"\n'), encoding="utf-8")
    file.with_name("key").write_bytes(codecs.BOM_UTF8 + b"0123456789abcdef\r\n")
    assert load_config(file) == inline


def test_overrides_win_and_their_paths_start_at_the_working_directory(file, monkeypatch):
    monkeypatch.chdir("/usr")
    config = load_config(file, {"cache_size": "8MiB", "io_timeout": 3, "cache_dir": Path("cache")})
    assert (config.cache_bytes, config.io_timeout_s, config.cache_dir) == (8 << 20, 3.0, Path("/usr/cache"))


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("block_size", "belongs to the whole cluster"),
        ("cachesize", "'cache_size'"),
        ("cache_size", "2 blocks"),
    ],
)
def test_overrides_are_checked(file, key, cause):
    assert "block_size" not in CLIENT_KEYS
    with pytest.raises(UserError, match=re.escape(cause)):
        load_config(file, {key: "4KiB"})


def test_a_new_file_is_private_unique_and_takes_an_appended_line(tmp_path):
    servers = parse().metadata_servers, parse().file_servers
    first = writer.save_config(tmp_path / "1", writer.new_config(*servers) + "lease = 2\n")
    second = writer.save_config(tmp_path / "2", writer.new_config(*servers))
    assert (first.metadata_servers, first.file_servers, first.lease_s) == (*servers, 2)
    assert first.secret != second.secret and first.cluster != second.cluster
    assert stat.S_IMODE(first.path.stat().st_mode) == 0o600
    assert load_config(first.path) == first


@pytest.mark.parametrize("text", [BASE, TABLES], ids=["inline", "tables"])
def test_settings_are_added_replaced_and_removed(text):
    tls = ["tls.certificate=/c", "tls.key=/k", "tls.authority=/a"]
    edited = writer.with_settings(text, ["lease=9", "cache_size = 8 MiB", "kernel_names=false", *tls])
    edited = writer.with_settings(edited, ["lease=2s", "cache_size="])
    wanted = {"lease_s": 2, "kernel_names": False, "tls": TlsConfig(Path("/c"), Path("/k"), Path("/a"))}
    assert parse_config(edited, PATH) == dataclasses.replace(parse_config(text, PATH), **wanted)
    assert re.findall("#.*", edited) == re.findall("#.*", text)


@pytest.mark.parametrize("text", [BASE, TABLES], ids=["inline", "tables"])
def test_a_file_server_is_added_and_removed(text):
    before = parse_config(text, PATH)
    server = ServerConfig("new", Address("::1", 7419), Path("/disk/new"), 1 << 20)
    added = writer.with_file_server(text, server)
    assert parse_config(added, PATH).file_servers == (*before.file_servers, server)
    assert parse_config(writer.without_file_server(added, "new"), PATH) == before
    with pytest.raises(UserError, match="no file server is named 'new'"):
        writer.without_file_server(text, "new")


def test_saving_checks_first_and_keeps_mode_and_link(file):
    file.chmod(0o640)
    link = file.with_name("link")
    link.symlink_to(file)
    with pytest.raises(UserError):
        writer.save_config(link, BASE + "replicas = 9")
    assert file.read_text(encoding="utf-8") == BASE
    writer.save_config(link, BASE + "replicas = 3")
    assert (load_config(file).replicas, stat.S_IMODE(file.stat().st_mode)) == (3, 0o640)
    assert sorted(file.parent.iterdir()) == [link, file]
