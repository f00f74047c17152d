"""Fixtures that only tests with mounts need."""

import contextlib
from collections.abc import Callable, Iterator

import pytest

import pfsfuse
from tests.faults.program import Program


@pytest.fixture(scope="module")
def client(shared_cluster):
    with pfsfuse.connect(shared_cluster.config_path) as client:
        yield client


@pytest.fixture
def programs() -> Iterator[Callable[[], Program]]:
    """Starts programs that end with the test. Name it last, so that they end before their mounts do."""
    with contextlib.ExitStack() as stack:

        def start() -> Program:
            program = Program()
            stack.callback(program.kill)
            return program

        yield start
