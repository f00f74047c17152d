"""Snapshots, clones and quotas, by inode and for one user. The Python API and a mount's commands use these.

The metadata server checks who may change what, and revokes this client's tokens like any other's. Arguments
are checked here, so that no mistake reaches it as a malformed message.
"""

import errno
import operator
import os

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.client.metadata.permissions import User, check_access
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import MAX_NAME_BYTES
from pfsfuse.protocol.messages import quotas, snapshots
from pfsfuse.protocol.ranges import INFINITY

MAX_INTERVAL_S = 0xFFFF_FFFF


async def create_snapshot(core: Core, user: User, directory: Inode, name: bytes) -> None:
    await core.session.ask(snapshots.CreateSnapshot(_number_of(directory), _checked(name), user.uid))


async def delete_snapshot(core: Core, user: User, directory: Inode, name: bytes) -> None:
    await core.session.ask(snapshots.DeleteSnapshot(_number_of(directory), _checked(name), user.uid))


async def list_snapshots(core: Core, user: User, directory: Inode) -> snapshots.SnapshotList:
    request = snapshots.ListSnapshots(_number_of(directory))
    check_access(user, await core.names.attributes(directory), os.R_OK)
    return await core.session.ask(request)


async def schedule_snapshots(
    core: Core, user: User, directory: Inode, every_s: float | None, keep: int | None
) -> None:
    """With neither an interval nor a number, it ends the schedule."""
    request = snapshots.ScheduleSnapshots(_number_of(directory), 0, 0, user.uid)
    if (every_s is None) != (keep is None):
        raise fail(errno.EINVAL, "a schedule needs both an interval and the number of snapshots to keep")
    if every_s is not None and keep is not None:
        if not snapshots.MIN_INTERVAL_S <= every_s <= MAX_INTERVAL_S or every_s % 1:
            span = f"from {snapshots.MIN_INTERVAL_S} to {MAX_INTERVAL_S}"
            raise fail(errno.EINVAL, f"the interval must be a whole number of seconds, {span}")
        if not 1 <= operator.index(keep) < snapshots.MAX_SNAPSHOTS:
            raise fail(errno.EINVAL, f"a schedule keeps from 1 to {snapshots.MAX_SNAPSHOTS - 1} snapshots")
        request.every_s, request.keep = int(every_s), operator.index(keep)
    await core.session.ask(request)


async def clone(core: Core, user: User, source: int, parent: Inode, name: bytes) -> None:
    """The caller has checked that the user can reach the inode `source`."""
    groups = tuple(sorted(user.groups))
    request = snapshots.Clone(source, _number_of(parent), _checked(name), user.uid, user.gid, groups)
    await core.session.ask(request)


async def set_quota(
    core: Core, user: User, directory: Inode, max_bytes: int | None, max_files: int | None
) -> None:
    """None leaves a limit as it is."""
    limits = _limit("bytes", max_bytes), _limit("files", max_files)
    await core.session.ask(quotas.SetQuota(_number_of(directory), *limits, user.uid))


async def remove_quota(core: Core, user: User, directory: Inode) -> None:
    await core.session.ask(quotas.RemoveQuota(_number_of(directory), user.uid))


async def list_quotas(core: Core, directory: Inode) -> list[quotas.QuotaUse]:
    """The directory's own and those above it, innermost first."""
    return (await core.session.ask(quotas.GetQuotas(_number_of(directory)))).quotas


def _number_of(directory: Inode) -> int:
    if not directory.directory:
        raise fail(errno.ENOTDIR)
    return directory.ino


def _checked(name: bytes) -> bytes:
    if len(name) > MAX_NAME_BYTES:
        raise fail(errno.ENAMETOOLONG, f"a name has at most {MAX_NAME_BYTES} bytes")
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
        raise fail(errno.EINVAL, "a name cannot be empty, be . or .., or hold a slash or a null byte")
    return name


def _limit(unit: str, value: int | None) -> int | None:
    if value is not None and not 0 <= (value := operator.index(value)) <= INFINITY:
        raise fail(errno.EINVAL, f"the limit on {unit} must be from 0 to {INFINITY}, not {value}")
    return value
