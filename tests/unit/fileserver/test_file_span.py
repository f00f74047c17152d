"""Bytes of a file as a frame's bulk."""

import errno
import os
import socket

import pytest

from pfsfuse.rpc.file_span import FileSpan


@pytest.mark.parametrize("code", [errno.EIO, errno.ENOMEM, errno.ESTALE, errno.EUCLEAN])
def test_whatever_goes_wrong_with_the_file_the_frame_keeps_its_length(tmp_path, monkeypatch, code):
    def failing(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "sendfile", failing)
    span = FileSpan(os.open(tmp_path / "file", os.O_CREAT | os.O_RDWR), 0, 100)
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            assert span.send_to(ours) == 100
            assert theirs.recv(200) == bytes(100)
        with pytest.raises(BrokenPipeError):
            span.send_to(ours)
