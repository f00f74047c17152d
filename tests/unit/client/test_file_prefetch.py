"""Guessing which files of a directory are read next."""

import random
import stat

import pytest

from pfsfuse.client.cache.inode import Directory, File, Inode
from pfsfuse.client.data import file_prefetch
from pfsfuse.client.data.file_prefetch import MAX_AHEAD, FilePrefetch
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.recipe import Recipe

RECIPE = Recipe(1, 4096, 4096, (("server",),))


def inode(ino, kind):
    return Inode(ino, Attributes(ino, kind, 0, 0, 1, 0, 0, 0, 0))


def listing(count, ino=1):
    """A directory's files, in the order of its listing, which is not that of their names."""
    parent = inode(ino, stat.S_IFDIR)
    parent.directory = Directory()
    files = [inode(cookie, stat.S_IFREG) for cookie in range(count)]
    for file, number in zip(files, random.Random(0).sample(range(count), count), strict=True):
        name = b"%06d" % number
        file.file, file.names = File(file, RECIPE, 1), ((parent, name),)
        parent.directory.children[name] = file.ino, file
    return files


class Walker:
    def __init__(self, room=None):
        self.guessed, self.max_ahead, self._room = set(), 0, room
        self.walks = FilePrefetch(self._guess)

    def _guess(self, file):
        if len(self.guessed) == self._room:
            return False
        self.guessed.add(file)
        self.max_ahead = max(self.max_ahead, len(self.guessed))
        return True

    def misses(self, files):
        missed = 0
        for file in files:
            missed += file not in self.guessed
            self.guessed.discard(file)
            self.walks.read_through(file)
        return missed


@pytest.mark.parametrize("order", [lambda file: file.ino, lambda file: file.names[0][1]])
def test_a_walk_as_listed_or_by_name_is_foreseen(order):
    walker = Walker()
    assert walker.misses(sorted(listing(160), key=order)) == 160 // file_prefetch.NAMES_SORTED_PER_READ + 2
    assert walker.max_ahead == MAX_AHEAD


def test_a_walk_may_pass_over_files_and_take_turns_between_directories():
    one, other = listing(16, ino=1)[::2], listing(16, ino=2)[::2]
    assert Walker().misses([file for both in zip(one, other, strict=True) for file in both]) == 2 * 3


def test_a_file_is_guessed_once_in_each_pass():
    walker, files = Walker(), listing(16)
    assert walker.misses([files[8], *files[:8], *files[9:]]) == 1 + 3
    assert not walker.guessed
    assert walker.misses(files) == 3


def test_random_reads_cause_no_guess():
    walker = Walker()
    assert walker.misses(random.Random(1).sample(listing(1000), 500)) == 500
    assert walker.max_ahead == 0


def test_a_guess_that_found_no_room_is_made_later():
    assert Walker(room=2).misses(listing(16)) == 3


def test_a_name_that_is_gone_is_not_guessed():
    walker, files = Walker(), listing(16)
    walker.misses(files[:2])
    parent, name = files[3].names[0]
    del parent.directory.children[name]
    walker.misses(files[2:3])
    assert walker.guessed == set(files[4:7])


@pytest.mark.parametrize(("bound", "value"), [("MAX_DIRECTORIES", 2), ("MAX_NAMES", 32)])
def test_the_oldest_walk_is_forgotten(monkeypatch, bound, value):
    monkeypatch.setattr(file_prefetch, bound, value)
    walker, directories = Walker(), [listing(16, ino) for ino in (1, 2, 3)]
    for files in directories:
        walker.misses(files[:2])
    walker.misses([directories[1][2], directories[0][2]])
    assert walker.guessed == set(directories[1][3:7])
