"""Access control lists beside the kernel's own reading of them, on seeded random lists."""

import errno
import os
import random
import stat

import pytest

from pfsfuse.protocol import acl
from pfsfuse.protocol.attributes import Attributes


def pack(*entries):
    return acl.HEADER + b"".join(acl.ENTRY.pack(*entry) for entry in entries)


def random_list(random):
    users, groups = (sorted(random.sample(range(1, 5), random.randrange(3))) for _ in range(2))
    tags = [(acl.OWNER, acl.NO_ID), *((acl.USER, user) for user in users), (acl.OWNING_GROUP, acl.NO_ID)]
    tags += [(acl.GROUP, group) for group in groups]
    tags += [(acl.MASK, acl.NO_ID)] * bool(users or groups or random.random() < 0.3) + [
        (acl.OTHER, acl.NO_ID)
    ]
    return pack(*((tag, random.randrange(8), owner) for tag, owner in tags))


def stored_list(path):
    try:
        return os.getxattr(path, acl.ACCESS)
    except OSError as error:
        assert error.errno == errno.ENODATA
        return b""


def test_modes_and_lists_change_together_as_on_a_local_disk(tmp_path):
    generator, path = random.Random(0), tmp_path / "file"
    path.touch()
    for _ in range(200):
        value, mode = random_list(generator), generator.randrange(0o1000)
        os.setxattr(path, acl.ACCESS, value)
        assert acl.checked(value) == value
        assert acl.mode_of(value) == stat.S_IMODE(path.stat().st_mode)
        assert acl.with_mode(value, acl.mode_of(value)) == stored_list(path)
        path.chmod(mode)
        assert acl.with_mode(value, mode) == stored_list(path)


@pytest.mark.parametrize(
    ("uid", "groups", "allowed"),
    [(1, [], 7), (2, [], 4), (3, [10], 0), (3, [10, 11], 4), (3, [], 1), (4, [11], 0)],
)
def test_the_first_class_that_matches_decides_and_the_mask_limits_it(uid, groups, allowed):
    value = pack(
        *((acl.OWNER, 7, acl.NO_ID), (acl.USER, 6, 2), (acl.USER, 0, 4), (acl.OWNING_GROUP, 0, acl.NO_ID)),
        *((acl.GROUP, 6, 11), (acl.MASK, 5, acl.NO_ID), (acl.OTHER, 1, acl.NO_ID)),
    )
    inode = Attributes(5, stat.S_IFREG | acl.mode_of(value), 1, 10, 1, 0, 0, 0, 0, acl=value)
    assert sum(bit for bit in (1, 2, 4) if acl.permits(inode, uid, groups.__contains__, bit)) == allowed


@pytest.mark.parametrize(
    "value",
    [
        b"\1\0\0\0",
        acl.HEADER + b"short",
        pack((acl.OWNER, 7, 0), (acl.OTHER, 7, 0)),
        pack((acl.OWNER, 8, 0), (acl.OWNING_GROUP, 7, 0), (acl.OTHER, 7, 0)),
        pack((acl.OWNER, 7, 0), (acl.USER, 7, 1), (acl.OWNING_GROUP, 7, 0), (acl.OTHER, 7, 0)),
    ],
)
def test_a_malformed_list_is_refused(value):
    with pytest.raises(OSError) as caught:
        acl.checked(value)
    assert caught.value.errno == errno.EINVAL
