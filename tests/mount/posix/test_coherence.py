"""Two mounts behave like one local disk."""

import pytest

from tests.mount.coherence import CHECKS, outcome


@pytest.mark.parametrize("name", CHECKS)
def test_two_mounts_agree(name, pair):
    assert outcome(name, *pair) == ""
