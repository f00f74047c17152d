"""The image utilities. Each reports a failure in one line and exits with 1."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from .check import find_problems
from .device import BlockDevice
from .filesystem import FileSystem
from .mkfs import MIN_COUNT, make_image

_image_argument = click.argument("image", type=Path)


@contextmanager
def _one_line_errors(image: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise  # As in `ds3ls IMAGE | head`; click exits quietly.
    except OSError as error:
        raise click.ClickException(f"{image}: {error.strerror}") from error


@contextmanager
def _reading(image: Path) -> Iterator[FileSystem]:
    with _one_line_errors(image), BlockDevice(image) as device:
        filesystem = FileSystem(device)
        for _ in filesystem.walk():  # A broken tree gets an error instead of half the output.
            pass
        yield filesystem
        sys.stdout.buffer.flush()


def _print(*lines: bytes) -> None:
    sys.stdout.buffer.writelines(line + b"\n" for line in lines)


def _print_bitmap(title: bytes, device: BlockDevice, address: int, blocks: int) -> None:
    _print(b"", title)
    for number in range(address, address + blocks):
        sys.stdout.buffer.write(b"".join(b"%d " % byte for byte in device.read(number)))
    _print(b"")


@click.command()
@click.option("-f", "image", type=Path, required=True, metavar="IMAGE", help="File to create or overwrite.")
@click.option("-i", "inodes", default=MIN_COUNT, show_default=True, help="Number of inodes.")
@click.option("-d", "data_blocks", default=MIN_COUNT, show_default=True, help="Number of data blocks.")
def ds3mkfs(image: Path, inodes: int, data_blocks: int) -> None:
    """Make an empty ds3 image."""
    with _one_line_errors(image):
        make_image(image, inodes, data_blocks)


@click.command()
@_image_argument
def ds3ls(image: Path) -> None:
    """List every directory of a ds3 image."""
    with _reading(image) as filesystem:
        for path, entries in filesystem.walk():
            lines = (b"%d\t%s" % (number, name) for name, number in sorted(entries.items()))
            _print(b"Directory " + path, *lines, b"")


@click.command(context_settings={"ignore_unknown_options": True})  # So that -1 is an inode number.
@_image_argument
@click.argument("inode", type=int)
def ds3cat(image: Path, inode: int) -> None:
    """Print the block numbers and the bytes of one inode of a ds3 image."""
    with _reading(image) as filesystem:
        blocks = (b"%d" % block for block in filesystem.stat(inode).blocks)
        _print(b"File blocks", *blocks, b"", b"File data")
        sys.stdout.buffer.write(filesystem.read(inode))


@click.command()
@_image_argument
def ds3bits(image: Path) -> None:
    """Print the region addresses and the bitmaps of a ds3 image."""
    with _reading(image) as filesystem:
        device, layout = filesystem.device, filesystem.superblock
        _print(
            b"Super",
            b"inode_region_addr %d" % layout.inode_region_address,
            b"data_region_addr %d" % layout.data_region_address,
        )
        _print_bitmap(b"Inode bitmap", device, layout.inode_bitmap_address, layout.inode_bitmap_blocks)
        _print_bitmap(b"Data bitmap", device, layout.data_bitmap_address, layout.data_bitmap_blocks)


@click.command()
@_image_argument
@click.option("--all", "show_all", is_flag=True, help="List every problem, not only the first.")
def ds3fsck(image: Path, show_all: bool) -> None:
    """Check a ds3 image without changing it. Exits with 0 if it is clean."""
    with _one_line_errors(image), BlockDevice(image) as device:
        count = 0
        for problem in find_problems(FileSystem(device)):
            if not show_all:
                raise click.ClickException(f"{image}: {problem.description}")
            click.echo(problem.description)
            count += 1
        if count:
            raise click.ClickException(f"{image}: problems found: {count}")
        click.echo(f"{image}: clean")
