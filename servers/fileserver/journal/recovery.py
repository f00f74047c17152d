"""Formatting, opening and closing a store, and finding out what a crash cost."""

import contextlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path

import msgspec

from pfsfuse.errors import UserError
from pfsfuse.protocol.messages.data import TRANSFER_BYTES
from pfsfuse.protocol.ranges import INFINITY, units_of
from pfsfuse.servers.fileserver.journal.checkpoint import checkpoint_now
from pfsfuse.servers.fileserver.journal.journal import (
    INLINE,
    PATCHED,
    ZEROS,
    Entry,
    Patching,
    encode_patching,
)
from pfsfuse.servers.fileserver.journal.replay import Replay
from pfsfuse.servers.fileserver.store import index, objects
from pfsfuse.servers.fileserver.store.space import NO_ROOM
from pfsfuse.servers.fileserver.store.store import BLOCKING, Store, random_id

log = logging.getLogger(__name__)
FORMAT_VERSION = 2


def boot_id() -> str:
    """Changes when the kernel restarts, and with it the page cache."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return f"unknown {random_id()}"


def is_formatted(directory: Path) -> bool:
    return (directory / index.FILE).exists()


def holds_data(directory: Path) -> bool:
    if not is_formatted(directory):
        return False
    with (
        _damage_as_user_error(directory),
        contextlib.closing(Store(directory, TRANSFER_BYTES, None)) as store,
    ):
        return bool(store.intake.objects or store.index.objects_after(-1, 1) or store.index.entries())


def format_store(directory: Path, rebuilding: bool) -> None:
    if next(objects.stored_objects(directory), None) is not None:
        raise UserError(f"{directory} has lost its {index.FILE}; empty it and start with --replace")
    objects.create_folders(directory)
    index.create_index(directory, random_id() if rebuilding else 0)


def open_store(directory: Path, block_bytes: int, capacity_bytes: int | None, boot: str) -> Store:
    with _damage_as_user_error(directory):
        store = Store(directory, block_bytes, capacity_bytes)
        try:
            _recover(store, directory, boot)
        except BaseException:
            store.close()
            raise
    return store


@contextlib.contextmanager
def _damage_as_user_error(directory: Path) -> Iterator[None]:
    try:
        yield
    except index.IndexDamaged as error:
        raise UserError(str(error.strerror)) from None
    except msgspec.DecodeError as error:
        raise UserError(str(index.IndexDamaged(directory, f"in its journal: {error}").strerror)) from None


def close_store(store: Store) -> None:
    """Only a store with everything on disk is marked as stopped cleanly."""
    try:
        _checkpoint_if_room(store)
        if not store.journal.placed_bytes:
            store.commit_even_if_full(lambda: store.index.set_state(store.index.state()._replace(boot="")))
            store.index.flush(store.index.commits)
    finally:
        record_failure(store)
        store.close()


def record_failure(store: Store) -> None:
    """Tell the next start about a failed fsync, if the disk still takes that much."""
    if store.fsync_errors.failure:
        with contextlib.suppress(OSError):
            store.commit_even_if_full(
                lambda: store.index.set_state(store.index.state()._replace(failed=True))
            )


def _recover(store: Store, directory: Path, boot: str) -> None:
    store.commit_intake()
    before = store.index.state()
    power_cut = before.boot not in ("", boot)
    if before.failed:  # a page that failed to be written stays cached, and looks clean
        store.data_log.drop_cache()
        for object_id in {entry.object for entry in store.index.entries()}:
            store.files.advise(object_id, 0, 0, os.POSIX_FADV_DONTNEED)
    replay = Replay(store)
    torn = _torn_blocks(store, replay)
    lost = [*torn.values(), *replay.undone]
    if power_cut or before.failed or lost:
        store.rebuilding = random_id()
        cause = "a failed fsync" if before.failed else "a crash of its machine"
        log.warning(
            "recent writes may be lost after %s; dropped %d torn blocks and undid %d overwrites",
            *(cause, len(torn), len(replay.undone)),
        )
    intact_up_to = -1 if before.failed else min(lost, default=INFINITY) - 1

    def begin() -> int:
        store.index.begin_run(store.run, before.sequence, intact_up_to)
        growth_bytes = replay.undo()
        growth_bytes -= sum(store.index.remove_blocks(one, block, block + 1) for one, block in torn)
        state = before._replace(rebuilding=store.rebuilding, boot=boot, failed=False)
        store.index.set_state(state._replace(used_bytes=before.used_bytes + growth_bytes))
        return growth_bytes

    size = store.block_bytes
    zeroings = [Patching([(block * size, size, ZEROS)], []) for _, block in torn]
    entries = [
        Entry(before.sequence + number, object_id, PATCHED, INLINE, 0, encode_patching(zeroing))
        for number, ((object_id, _), zeroing) in enumerate(zip(torn, zeroings, strict=True), start=1)
    ]
    store.commit_even_if_full(begin, entries)
    store.forget_cached_rows()
    for entry, zeroing in zip(entries, zeroings, strict=True):
        store.journal.add_patched(entry, zeroing.spans, b"")
    _checkpoint_if_room(store)
    if power_cut or lost:
        _remove_strays(store, directory)
    store.space.restore_reserve()


def _torn_blocks(store: Store, replay: Replay) -> dict[tuple[int, int], int]:
    """The sequence that wrote each block which was placed, never flushed, and does not match."""
    torn: dict[tuple[int, int], int] = {}
    for object_id, backlog in store.journal.backlogs.items():
        restored = replay.rows.get(object_id, {})
        for entry in backlog.placed:
            for info in store.index.blocks(
                object_id, *units_of(entry.position, entry.length, store.block_bytes)
            ):
                row = restored.get(info.block, info)
                if row and store.verified(object_id, row, BLOCKING) is None:
                    torn.setdefault((object_id, info.block), entry.sequence)
    return torn


def _checkpoint_if_room(store: Store) -> None:
    try:
        checkpoint_now(store)
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        log.warning("the disk is full, so some changes stay in the journal")


def _remove_strays(store: Store, directory: Path) -> None:
    """Native files may have reached the disk though the commits that named them did not."""
    for object_id in objects.stored_objects(directory):
        if store.index.look_up(object_id) is None:
            store.files.forget(object_id)
            store.files.remove(object_id)
