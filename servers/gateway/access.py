"""Who may talk to the gateway."""

import base64
import binascii
import hmac
import ipaddress
import re
from contextlib import suppress
from dataclasses import dataclass, field

from starlette.datastructures import Headers

from pfsfuse.servers.gateway.errors import HttpError

_HOST = re.compile(r"(?:\[([^\]]+)\]|([^:]+))(?::[0-9]*)?")
_TOKEN = re.compile(rb"[\x21-\x7e]{1,1024}")


def is_loopback(host: str) -> bool:
    """Never asks DNS: a foreign name that resolves to loopback is what the Host check is there to stop."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() in ("localhost", "localhost.")


@dataclass(frozen=True)
class Access:
    address: str  # Where the gateway listens.
    token: bytes | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.token is None and not is_loopback(self.address):
            raise ValueError(f"{self.address} is not a loopback address, so it needs --token-file")
        if self.token is not None and not _TOKEN.fullmatch(self.token):
            raise ValueError("the token must be one line of 1 to 1024 ASCII characters, without spaces")

    def check(self, headers: Headers, *, for_browser: bool = False) -> None:
        """A browser cannot send a bearer token, so `for_browser` also takes it as a password."""
        if is_loopback(self.address):
            # Only HTTP/1.0 may leave Host out, and no browser does.
            match = _HOST.fullmatch(headers.get("host", "localhost"))
            if not match or not is_loopback(match[1] or match[2]):
                raise HttpError(403, "the Host header must be localhost or a loopback address")
        if self.token is None or hmac.compare_digest(_presented(headers, for_browser), self.token):
            return
        if for_browser:
            challenge = {"www-authenticate": 'Basic realm="pfsfuse"'}
            raise HttpError(401, "give the token as the password, with any user name", challenge)
        raise HttpError(401, "a valid bearer token is needed", {"www-authenticate": "Bearer"})


def _presented(headers: Headers, for_browser: bool) -> bytes:
    scheme, _, credentials = headers.get("authorization", "").encode("latin-1").partition(b" ")
    if scheme.lower() == b"bearer":
        return credentials.strip()
    if scheme.lower() == b"basic" and for_browser:
        with suppress(binascii.Error):
            return base64.b64decode(credentials).partition(b":")[2]
    return b""
