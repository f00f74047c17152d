"""The utilities, on an image built here byte by byte, with leftovers wherever the format allows them."""

import os
import random
import struct

import pytest
from click.testing import CliRunner

from pfsfuse.servers.ds3image import ROOT, BlockDevice, FileSystem
from pfsfuse.servers.ds3image.commands import ds3bits, ds3cat, ds3fsck, ds3ls, ds3mkfs

INODES, DATA = 4 * 4096, 5 * 4096  # Byte offsets of the two regions.
FILE_DATA = b"x" * 4096 + b"end"


def entry(name, number):
    return (name + b"\0").ljust(28, b"?") + struct.pack("<i", number)


ROOT_DATA = b"".join(
    [entry(b".", 0), entry(b"..", 0), entry(b"z", 1), *[entry(b"gone", -1)] * 130, entry(b"-a", 3)]
)


def patch(image, offset, data):
    with image.open("r+b") as file:
        os.pwrite(file.fileno(), data, offset)


@pytest.fixture
def image(tmp_path):
    """/z/file and /-a/. The data bitmap has two blocks; so has the root, mostly of unused entries."""
    image = tmp_path / "disk.img"
    image.write_bytes(random.Random(0).randbytes(37 * 4096))
    for offset, data in {
        0: struct.pack("<10i", 1, 1, 2, 2, 4, 1, 5, 32, 32, 32),
        1 * 4096: b"\x0f".ljust(4096, b"\0"),
        2 * 4096: b"\x1f\x02".ljust(8192, b"\0"),
        INODES: struct.pack("<4i", 0, len(ROOT_DATA), 5, 6),
        INODES + 128: struct.pack("<3i", 0, 96, 7),
        INODES + 256: struct.pack("<4i", 1, len(FILE_DATA), 14, 8),
        INODES + 384: struct.pack("<3i", 0, 64, 9),
        DATA: ROOT_DATA,
        7 * 4096: entry(b".", 1) + entry(b"..", 0) + entry(b"file", 2) + entry(b"past-the-size", 1),
        8 * 4096: FILE_DATA[4096:],
        9 * 4096: entry(b".", 3) + entry(b"..", 0),
        14 * 4096: FILE_DATA[:4096],
    }.items():
        patch(image, offset, data)
    return image


def run(command, *arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


def output(command, *arguments):
    result = run(command, *arguments)
    assert (result.exit_code, result.stderr) == (0, "")
    return result.stdout_bytes


def error(command, *arguments):
    result = run(command, *arguments)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    return result.stderr


def errors_of_all(image):
    return [error(ds3ls, image), error(ds3cat, image, 0), error(ds3bits, image), error(ds3fsck, image)]


def test_ls(image):
    assert output(ds3ls, image) == (
        b"Directory /\n3\t-a\n0\t.\n0\t..\n1\tz\n\n"
        b"Directory /-a/\n3\t.\n0\t..\n\n"
        b"Directory /z/\n1\t.\n0\t..\n2\tfile\n\n"
    )


def test_cat(image):
    assert output(ds3cat, image, 2) == b"File blocks\n14\n8\n\nFile data\n" + FILE_DATA
    assert output(ds3cat, image, 0) == b"File blocks\n5\n6\n\nFile data\n" + ROOT_DATA
    for number in (4, 32, -1):
        assert f"inode {number} is not in use" in error(ds3cat, image, number)


def test_bits(image):
    assert output(ds3bits, image) == (
        b"Super\ninode_region_addr 4\ndata_region_addr 5\n\n"
        b"Inode bitmap\n15 " + b"0 " * 4095 + b"\n\nData bitmap\n31 2 " + b"0 " * 8190 + b"\n"
    )


def test_leftovers_never_come_to_life(image):
    with BlockDevice(image, writable=True) as device, device.transaction():
        filesystem = FileSystem(device)
        filesystem.create(filesystem.create(ROOT, b"new", is_directory=True), b"empty")
    assert b"Directory /new/\n4\t.\n0\t..\n5\tempty\n\n" in output(ds3ls, image)
    assert output(ds3cat, image, 5) == b"File blocks\n\nFile data\n"
    assert output(ds3fsck, image).endswith(b": clean\n")


@pytest.mark.parametrize(
    ("options", "superblock"),
    [
        ([], (1, 1, 2, 1, 3, 1, 4, 32, 32, 32)),
        (["-i", 33, "-d", 32_768], (1, 1, 2, 1, 3, 2, 5, 32_768, 33, 32_768)),
        (["-i", 32_769, "-d", 65_537], (1, 2, 3, 3, 6, 1025, 1031, 65_537, 32_769, 65_537)),
    ],
)
def test_mkfs(image, options, superblock):
    output(ds3mkfs, "-f", image, *options)
    with image.open("rb") as file:
        assert struct.unpack("<10i", file.read(40)) == superblock
    assert image.stat().st_size == (superblock[6] + superblock[7]) * 4096
    assert output(ds3ls, image) == b"Directory /\n0\t.\n0\t..\n\n"
    assert output(ds3cat, image, 0).startswith(b"File blocks\n%d\n\n" % superblock[6])
    assert output(ds3fsck, image).endswith(b": clean\n")


def test_mkfs_refuses_bad_counts(tmp_path):
    assert "at least 32" in error(ds3mkfs, "-f", tmp_path / "new", "-i", 31)
    assert "at most" in error(ds3mkfs, "-f", tmp_path / "new", "-d", 2**31 - 1)
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("offset", "data", "cause"),
    [
        (0, b"PK\3\4 some other file format entirely....", "not a ds3 image"),
        (0, bytes(40), "not a ds3 image"),
        (8, struct.pack("<i", 1), "not a ds3 image"),
        (28, struct.pack("<i", 2**31 - 1), "truncated"),
        (4096, b"\x0e", "inode 0"),
        (7 * 4096 + 64, entry(b"loop", 0), "cycle"),
        (7 * 4096 + 64, entry(b"lost\nline", 77), "not in use"),
        (7 * 4096 + 64, entry(b"a/b", 2), "bad name"),
        (7 * 4096 + 64, b"n" * 28, "bad name"),
        (7 * 4096 + 32, entry(b"..", 3), "wrong '.' or '..'"),
        (DATA + 96, entry(b"z", 2), "twice"),
        (INODES + 128, struct.pack("<2i", 0, 0), "does not start"),
        (INODES + 256, struct.pack("<i", 7), "unknown type"),
        (INODES + 260, struct.pack("<i", 122_881), "impossible size"),
        (INODES + 264, struct.pack("<i", 0), "outside the data region"),
    ],
)
def test_damage_gets_one_line(image, offset, data, cause):
    patch(image, offset, data)
    assert all(cause in message for message in errors_of_all(image))


def test_what_is_no_image_gets_one_line(image, tmp_path):
    os.truncate(image, 36 * 4096 + 1)
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "empty").touch()
    causes = {"disk.img": "truncated", "missing": "No such file", "empty": "not a ds3", "pipe": "not a ds3"}
    for name, cause in causes.items():
        assert all(cause in message for message in errors_of_all(tmp_path / name))


def test_fsck_compares_the_bitmaps(image):
    patch(image, 4096, b"\x1f")
    patch(image, 2 * 4096, b"\x1d")
    patch(image, INODES + 264, struct.pack("<i", 7))
    assert "block 6 of inode 0 is marked free" in error(ds3fsck, image)
    result = run(ds3fsck, "--all", image)
    assert result.exit_code == 1
    assert result.stdout.splitlines()[1:] == [
        "block 7 is used twice, by inodes 1 and 2",
        "inode 4 is marked used but has no name",
        "block 14 is marked used but belongs to no file",
    ]


def test_random_damage_never_gives_a_traceback(image):
    chance, intact = random.Random(0), image.read_bytes()
    exit_codes = set()
    for _ in range(300):
        offset = chance.choice([0, 4096, INODES, INODES + 128, INODES + 256, DATA, 7 * 4096])
        offset += chance.randrange(chance.choice([12, 96]))
        patch(image, offset, chance.randbytes(1))
        for command in (ds3ls, ds3fsck):
            result = run(command, image)
            assert result.stderr.count("\n") == result.exit_code
            exit_codes.add(result.exit_code)
        patch(image, offset, intact[offset : offset + 1])
    assert exit_codes == {0, 1}
