"""Guessing which files of a directory are read next."""

import itertools
import random
import stat

import pytest

from pfsfuse.client.cache.inode import Directory, File, Inode
from pfsfuse.client.data import file_prefetch
from pfsfuse.client.data.file_prefetch import GUESSES_PER_READ, MAX_AHEAD, FilePrefetch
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


def tree(depth, numbers):
    """A directory whose listing has files, subdirectories, and files again."""
    top = listing(1, next(numbers))[0].names[0][0]
    top.directory.children.clear()
    for cookie in range(9):
        if depth and 3 <= cookie < 6:
            child = tree(depth - 1, numbers)
        else:
            child = inode(next(numbers), stat.S_IFREG)
            child.file = File(child, RECIPE, 1)
        name = b"%d" % cookie
        child.names, top.directory.children[name] = ((top, name),), (cookie, child)
    return top


def depth_first(directory, files_first):
    children = [child for _, child in directory.directory.children.values()]
    for child in sorted(children, key=lambda child: files_first and not child.file):
        yield from [child] if child.file else depth_first(child, files_first)


class Walker:
    def __init__(self, room=None):
        self.guessed, self.max_ahead, self._room, self.now = set(), 0, room, 0.0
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
            self.walks.read_through(file, self.now)
        return missed


@pytest.mark.parametrize("order", [lambda file: file.ino, lambda file: file.names[0][1]])
@pytest.mark.parametrize(
    ("count", "misses"), [(60, 2), (640, 640 // file_prefetch.NAMES_SORTED_PER_READ + 2)]
)
def test_a_walk_as_listed_or_by_name_is_foreseen(order, count, misses):
    walker = Walker()
    assert walker.misses(sorted(listing(count), key=order)) == misses
    assert MAX_AHEAD // 2 < walker.max_ahead <= MAX_AHEAD


@pytest.mark.parametrize(("files_first", "misses"), [(False, 2), (True, 4)])
def test_a_walk_carries_on_across_directories(files_first, misses):
    files = list(depth_first(tree(3, itertools.count(1)), files_first))
    assert len(files) > 300
    assert Walker().misses(files) == misses


def test_a_walk_may_pass_over_files_and_take_turns_between_directories():
    one, other = listing(16, ino=1)[::2], listing(16, ino=2)[::2]
    assert Walker().misses([file for both in zip(one, other, strict=True) for file in both]) == 5


def test_many_directories_may_be_read_in_turn():
    directories = [listing(50, ino) for ino in range(1, 21)]
    assert Walker().misses([file for turn in zip(*directories, strict=True) for file in turn]) < 100


def test_a_small_directory_is_foreseen_in_any_order():
    assert Walker().misses(random.Random(1).sample(listing(40), 40)) < 10


def test_a_file_is_guessed_once_in_each_pass():
    walker, files = Walker(), listing(16)
    assert walker.misses(files) == 2
    assert not walker.guessed
    assert walker.misses(files) == 1


def test_one_file_of_each_directory_and_random_reads_of_a_large_one_cause_no_guess():
    walker = Walker()
    assert walker.misses(random.Random(1).sample(listing(1000), 500)) == 500
    assert walker.misses([listing(16, ino)[0] for ino in range(2, 30)]) == 28
    assert walker.max_ahead == 0


def test_wrong_guesses_are_bounded_by_the_reads_and_stop_after_a_pause():
    walker = Walker()
    walker.misses([file for ino in range(1, 11) for file in listing(60, ino)[:2]])
    assert 0 < len(walker.guessed) <= 20 * GUESSES_PER_READ
    walker = Walker()
    walker.misses(listing(60))
    walker.now += 2 * file_prefetch.PAUSE_S
    walker.misses(listing(60, ino=2)[:1])
    assert not walker.guessed


def test_a_guess_that_found_no_room_is_made_later():
    assert Walker(room=2).misses(listing(16)) == 2


def test_a_name_that_is_gone_is_not_guessed():
    walker, files = Walker(), listing(16)
    walker.misses(files[:1])
    parent, name = files[3].names[0]
    del parent.directory.children[name]
    walker.misses(files[1:2])
    assert walker.guessed == {files[2], *files[4:7]}


@pytest.mark.parametrize(("bound", "value"), [("MAX_DIRECTORIES", 2), ("MAX_NAMES", 32)])
def test_the_oldest_directory_is_forgotten(monkeypatch, bound, value):
    monkeypatch.setattr(file_prefetch, bound, value)
    walker, directories = Walker(), [listing(16, ino) for ino in (1, 2, 3)]
    walker.misses([files[0] for files in directories])
    walker.misses([directories[1][1], directories[0][1]])
    assert walker.guessed == set(directories[1][2:6])
