"""Who may talk to the gateway."""

import hmac
import ipaddress
import re
from dataclasses import dataclass, field

from starlette.datastructures import Headers

from .errors import HttpError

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

    def check(self, headers: Headers) -> None:
        if is_loopback(self.address):
            # Only HTTP/1.0 may leave Host out, and no browser does.
            match = _HOST.fullmatch(headers.get("host", "localhost"))
            if not match or not is_loopback(match[1] or match[2]):
                raise HttpError(403, "the Host header must be localhost or a loopback address")
        if self.token is not None:
            scheme, _, token = headers.get("authorization", "").partition(" ")
            is_right = hmac.compare_digest(token.strip().encode("latin-1"), self.token)
            if scheme.lower() != "bearer" or not is_right:
                raise HttpError(401, "a valid bearer token is needed", {"www-authenticate": "Bearer"})
