"""File servers join the cluster, and leave it once their data has moved off."""

import errno
import logging
from dataclasses import dataclass
from functools import partial

import trio

from pfsfuse.config import Address
from pfsfuse.config.values import parse_address
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages import membership as wire
from pfsfuse.protocol.messages.base import Done
from pfsfuse.servers.metadata.db.fileservers.garbage import has_garbage
from pfsfuse.servers.metadata.db.inode_scan import for_each, inode_pages
from pfsfuse.servers.metadata.fileservers.placement import column_bytes
from pfsfuse.servers.metadata.fileservers.registry import ACTIVE, DRAINING, REMOVED, Member
from pfsfuse.servers.metadata.replication.migration import FILES_AT_ONCE, Migration
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.tokens.dispatcher import Job

log = logging.getLogger(__name__)
FIRST_RETRY_S, MAX_RETRY_S = 0.1, 5.0


@dataclass(slots=True)
class Usage:
    """What a scan of all inodes found about one server."""

    files: int = 0  # that name the server
    size: int = 0  # of their columns there, estimated
    max_replicas: int = 0  # that any file or directory asks for


class Membership:
    """Serves `pfs server add` and `pfs server drain`.

    A draining server gets no new files, and its files migrate to the others. It is removed only after a
    whole scan finds no recipe that names it. Clients create files on their own from recipes lent earlier,
    so each scan follows a recall. The server's state is in the database, and a restart resumes the drain.
    """

    def __init__(self, context: Context, migration: Migration) -> None:
        self._context, self._migration = context, migration
        self._store, self._registry = context.store, context.registry
        self._drains: dict[str, wire.DrainProgress] = {}
        route = context.dispatcher
        route.route_task(wire.AddServer, self._add, needs_session=False)
        route.route(wire.GetDrainProgress, self._progress, needs_session=False, during_grace=True)
        route.route_task(wire.SetDraining, self._set_draining, needs_session=False)
        for member in self._registry.members.values():
            if member.state == DRAINING:
                self._start(member, Usage())

    async def _add(self, job: Job, request: wire.AddServer) -> Done:
        name, address = request.server.name, Address(request.server.host, request.server.port)
        try:
            parse_address(str(address))
        except ValueError:
            raise fail(errno.EINVAL, f"{address} is no address") from None
        for other in self._registry.directory():
            if other.name != name and Address(other.host, other.port) == address:
                raise fail(errno.EEXIST, f"{address} is the address of {other.name}")
        self._registry.add(name, address)
        log.info("%s is a member at %s", name, address)
        # So that the very next file can use it, even if a client places that file itself.
        await self._registry.refresh()
        await self._context.requests.recall_all()
        return Done()

    async def _set_draining(self, job: Job, request: wire.SetDraining) -> Done:
        if request.draining and self._registry.is_removed(request.server):
            return Done()
        member = self._registry.member(request.server)
        if not request.draining:
            self._registry.set_state(member, ACTIVE)
        elif member.state == ACTIVE:
            usage = await self._scan(member.name)
            others = len(self._registry.candidates().keys() - {member.name})
            replicas = max(usage.max_replicas, self._context.config.replicas)
            if replicas > others:
                detail = f"without {member.name}, {others} file servers are left for {replicas} replicas"
                raise fail(errno.ENOSPC, f"{detail}; add a server first")
            if member.state == ACTIVE:
                self._registry.set_state(member, DRAINING)
                self._start(member, usage)
        return Done()

    def _progress(self, job: Job, request: wire.GetDrainProgress) -> wire.DrainProgress:
        if self._registry.is_removed(request.server):
            return wire.DrainProgress(finished=True)
        if self._registry.member(request.server).state != DRAINING:
            raise fail(errno.ECANCELED, f"the drain of {request.server} was cancelled")
        return self._drains[request.server]

    def _start(self, member: Member, usage: Usage) -> None:
        if member.name not in self._drains:  # or the task of a cancelled drain has yet to notice
            self._drains[member.name] = wire.DrainProgress(False, 0, usage.size, usage.files)
            self._context.nursery.start_soon(self._drain, member)

    async def _drain(self, member: Member) -> None:
        progress, retry_s = self._drains[member.name], FIRST_RETRY_S
        log.info("draining %s", member.name)
        while member.state == DRAINING:
            try:
                await self._drain_once(member, progress)
            except OSError as error:
                progress.error = error.strerror or ""
            if member.state == DRAINING:
                retry_s = min(2 * retry_s, MAX_RETRY_S) if progress.error else FIRST_RETRY_S
                await trio.sleep(retry_s)
        del self._drains[member.name]
        log.info("%s is %s", member.name, member.state)

    async def _drain_once(self, member: Member, progress: wire.DrainProgress) -> None:
        usage = await self._scan(member.name)
        progress.left_files, progress.left_bytes = usage.files, usage.size
        errors: list[str] = []
        if usage.files:
            for _, inodes in inode_pages(self._store):
                if files := [file for file in inodes if _bytes_on(file, member.name) is not None]:
                    await for_each(files, partial(self._move, member, progress, errors), FILES_AT_ONCE)
                await trio.lowlevel.checkpoint()
        progress.error = errors[0] if errors else ""
        garbage = has_garbage(self._store.database, member.name)
        if not (usage.files or (garbage and member.up)) and member.state == DRAINING:
            self._registry.set_state(member, REMOVED)
            self._context.placement.forget(member.name)

    async def _move(
        self, member: Member, progress: wire.DrainProgress, errors: list[str], file: Attributes
    ) -> None:
        uncounted = _bytes_on(file, member.name) or 0

        def count(size: int) -> None:
            nonlocal uncounted
            size = min(size, uncounted, progress.left_bytes)
            uncounted -= size
            progress.left_bytes -= size
            progress.moved_bytes += size

        if member.state != DRAINING or not file.recipe:
            return
        try:
            columns = self._context.placement.without(file, file.recipe, member.name)
            await self._migration.move(file.ino, file.recipe, columns, count)
        except OSError as error:
            if error.errno != errno.EAGAIN and not errors:
                progress.error = f"inode {file.ino}: {error.strerror}"
                errors.append(progress.error)
        else:
            count(uncounted)
            progress.left_files = max(0, progress.left_files - 1)

    async def _scan(self, name: str) -> Usage:
        await self._context.requests.recall_all()
        usage = Usage()
        for page, (_, inodes) in enumerate(inode_pages(self._store)):
            for inode in inodes:
                replicas = inode.recipe.replicas if inode.recipe else inode.replicas
                usage.max_replicas = max(usage.max_replicas, replicas)
                if (size := _bytes_on(inode, name)) is not None:
                    usage.files += 1
                    usage.size += size if page else 0  # the first page's files come again
            await trio.lowlevel.checkpoint()
        return usage


def _bytes_on(file: Attributes, name: str) -> int | None:
    """Roughly what the server holds of the file; None if the recipe does not name it."""
    recipe = file.recipe
    if not (recipe and name in recipe.servers):
        return None
    return sum(
        size for size, names in zip(column_bytes(file, recipe), recipe.columns, strict=True) if name in names
    )
