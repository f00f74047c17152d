"""`pfs gateway`: tokens, TLS and mistakes on the command line."""

import socket
import subprocess

import pytest
import trustme
from click.testing import CliRunner
from starlette.datastructures import Headers

from pfsfuse.servers.ds3image import BlockDevice, make_image
from pfsfuse.servers.gateway.__main__ import main
from pfsfuse.servers.gateway.access import Access
from pfsfuse.servers.gateway.errors import HttpError
from tests.gateway.harness import COMMAND, curl, gateway_process


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_image(tmp_path / "disk.img")
    (tmp_path / "token").write_text("open-sesame\n")
    (tmp_path / "empty").touch()


def test_token_over_tls():
    authority = trustme.CA()
    authority.cert_pem.write_to_path("ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path("server.pem")
    with gateway_process(
        "--image", "disk.img", "--token-file", "token", "--tls-cert", "server.pem"
    ) as client:
        request = ["--cacert", "ca.pem", client.url("f").replace("http:", "https:")]
        for credentials in ("", "Bearer open", "Basic open-sesame", "Bearer é"):
            answer = curl(*request, "-i", "-T", "token", "-H", f"Authorization: {credentials}")
            assert b"HTTP/1.1 401" in answer and b"www-authenticate: Bearer" in answer
        request += ["--oauth2-bearer", "open-sesame"]
        assert curl(*request, "-w", "%{http_code}").endswith(b"404")
        curl(*request, "-f", "-T", "token")
        assert curl(*request) == b"open-sesame\n"


def test_off_loopback_the_token_decides_and_not_the_host():
    with pytest.raises(ValueError, match="needs --token-file"):
        Access("0.0.0.0")
    access = Access("0.0.0.0", b"secret")
    access.check(Headers({"host": "files.example.test", "authorization": "bearer secret"}))
    with pytest.raises(HttpError, match="bearer token"):
        access.check(Headers({"host": "localhost"}))


def refusal(arguments):
    result = CliRunner().invoke(main, ["--port", "0", *arguments.split()])
    assert (result.exit_code, result.output.count("\n")) == (1, 1), result.exception
    return result.output


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "either CONFIG or --image"),
        ("pfs.toml --image disk.img", "either CONFIG or --image"),
        ("pfs.toml --user no-such-account", "no such user"),
        ("--image missing", "missing: No such file"),
        ("--image empty", "empty: not a ds3 image"),
        ("--image disk.img --user root", "no owners"),
        ("--image disk.img --token-file missing", "missing: No such file"),
        ("--image disk.img --token-file empty", "the token must be"),
        ("--image disk.img --tls-key token", "needs --tls-cert"),
        ("--image disk.img --tls-cert token", "cannot load the TLS certificate"),
    ],
)
def test_mistakes_get_one_line(arguments, cause):
    assert cause in refusal(arguments)


def test_a_taken_port_or_image_gets_one_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "already in use" in refusal(f"--image disk.img --port {taken.getsockname()[1]}")
    with BlockDevice(tmp_path / "disk.img", writable=True):
        assert "another process is writing" in refusal("--image disk.img")


def test_a_damaged_image_is_not_served():
    with open("disk.img", "r+b") as image:
        image.seek(2 * 4096)
        image.write(b"\0")
    assert "marked free" in refusal("--image disk.img")


def test_short_help():
    result = subprocess.run([*COMMAND, "-h"], capture_output=True, text=True, check=True, timeout=60)
    assert "--token-file" in result.stdout
