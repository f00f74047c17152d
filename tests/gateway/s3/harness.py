"""Start S3 gateways on loopback, and make clients that know of nothing else."""

import contextlib
import http.client
import os
import pwd
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from unittest import mock
from urllib.parse import urlsplit

import boto3
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.exceptions import ClientError

MIB = 1 << 20
ME = pwd.getpwuid(os.geteuid()).pw_name
# Only root can act as others.
USERS = (ME, "daemon", "nobody") if os.geteuid() == 0 else (ME,)


def key_of(user: str) -> tuple[str, str]:
    return f"test-key-{user}", f"test-secret-{user}"


@contextlib.contextmanager
def isolated_clients() -> Iterator[None]:
    """No client may find the machine's own credentials, proxies or instance metadata."""
    foreign = ("AWS_", "RCLONE_", "HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY")
    environment = {name: value for name, value in os.environ.items() if not name.upper().startswith(foreign)}
    environment |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_DEFAULT_REGION": "us-east-1"}
    environment |= dict.fromkeys(
        ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"), os.devnull
    )
    with (
        mock.patch.dict(os.environ, environment, clear=True),
        mock.patch("awscrt.s3.is_optimized_for_system", return_value=False),  # on EC2 it asks the metadata
    ):
        yield


def s3_client(url: str, user: str = ME, verify: str | None = None, **config: object):
    key, secret = key_of(user)
    return boto3.client(
        "s3",
        endpoint_url=url,
        aws_access_key_id=key,
        aws_secret_access_key=secret,
        verify=verify,
        config=Config(**config),
    )


@dataclass(frozen=True)
class Gateway:
    url: str
    process: subprocess.Popen

    def client(self, user=ME, verify=None, **config):
        return s3_client(self.url, user, verify, **config)

    def begin(self, method, path, headers=None, length=0):
        """Send the head of a signed request, with any path and Host. Returns the connection."""
        headers = {"host": urlsplit(self.url).netloc, "content-length": str(length), **(headers or {})}
        request = AWSRequest(method, self.url + path, headers)
        signer = S3SigV4Auth(Credentials(*key_of(ME)), "s3", "us-east-1")
        signer.payload = lambda _: headers.get("x-amz-content-sha256", "UNSIGNED-PAYLOAD")
        signer._should_sha256_sign_payload = lambda _: True
        signer.add_auth(request)
        connection = http.client.HTTPConnection(urlsplit(self.url).netloc, timeout=60)
        connection.putrequest(method, path, skip_host=True, skip_accept_encoding=True)
        for name, value in request.headers.items():
            connection.putheader(name, value)
        connection.endheaders()
        return connection

    def send(self, method, path, headers=None, body=b"") -> tuple[int, bytes]:
        with contextlib.closing(self.begin(method, path, headers, len(body))) as connection:
            connection.send(body)
            response = connection.getresponse()
            return response.status, response.read()

    def kill(self):
        self.process.kill()
        self.process.wait()


@contextlib.contextmanager
def s3_process(config: Path, *arguments: object) -> Iterator[Gateway]:
    """Run the real command. Unless it is killed, it must stop cleanly and log nothing."""
    keys = config.with_name("s3-keys")
    section = "[{}]\naws_access_key_id = {}\naws_secret_access_key = {}\n"
    keys.write_text("".join(section.format(user, *key_of(user)) for user in USERS))
    command = [sys.executable, "-P", "-m", "pfsfuse", "s3", config, "--port=0", "--keys", keys, *arguments]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        list(map(str, command)), stdout=pipe, stderr=pipe, text=True, umask=0o022
    ) as process:
        try:
            banner = process.stdout.readline()
            assert banner, process.stderr.read()
            yield Gateway(banner.split()[-1], process)
            if process.returncode is None:
                process.terminate()
                _, log = process.communicate(timeout=30)
                assert (process.returncode, log) == (0, ""), log
        finally:
            process.kill()


def error_code(call, *arguments, **named) -> str | None:
    """The S3 error code with which a call fails, or None."""
    try:
        call(*arguments, **named)
    except ClientError as error:
        return error.response["Error"]["Code"]
    return None
