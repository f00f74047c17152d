"""AWS Signature Version 4, in the Authorization header, in a presigned URL, and on the chunks of a body.

Version 2 is accepted only in the presigned URL of an object, since boto3 makes those by default.
"""

import base64
import calendar
import hashlib
import hmac
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from email.utils import parsedate
from urllib.parse import quote, unquote_to_bytes

from starlette.datastructures import Headers

from pfsfuse.client.metadata.permissions import User
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error

ALGORITHM = "AWS4-HMAC-SHA256"
UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"
MAX_SKEW_S = 15 * 60
MAX_EXPIRY_S = 7 * 24 * 3600
_TIME_FORMAT = "%Y%m%dT%H%M%SZ"
_CREDENTIAL = re.compile(r"(.+)/([0-9]{8}/[^/]*/s3/aws4_request)")
_SIGNED_IN_VERSION_2 = re.compile(
    "partNumber|uploadId|versionId|response-(content-(type|language|disposition|encoding)|expires|cache-control)"
)
_EMPTY_SHA256 = hashlib.sha256().hexdigest()


@dataclass(frozen=True)
class AccessKey:
    user: User
    secret: str = field(repr=False)


@dataclass
class Signer:
    """Checks the signatures of one request. Those of a body's chunks each cover the one before."""

    user: User
    signing_key: bytes = field(repr=False)
    timestamp: str
    scope: str
    last_signature: str = ""

    def matches(self, signature: str, algorithm: str, *lines: str) -> bool:
        text = "\n".join((algorithm, self.timestamp, self.scope, *lines))
        expected = hmac.digest(self.signing_key, text.encode(), "sha256").hex()
        if not hmac.compare_digest(expected.encode(), signature.encode()):
            return False
        self.last_signature = expected
        return True

    def check_chunk(self, signature: str, sha256: str) -> None:
        if not self.matches(signature, f"{ALGORITHM}-PAYLOAD", self.last_signature, _EMPTY_SHA256, sha256):
            raise S3Error("SignatureDoesNotMatch", "the signature of a chunk is wrong")

    def check_trailer(self, signature: str, sha256: str) -> None:
        if not self.matches(signature, f"{ALGORITHM}-TRAILER", self.last_signature, sha256):
            raise S3Error("SignatureDoesNotMatch", "the signature of the trailer is wrong")


@dataclass(frozen=True)
class _Claim:
    """What a request says about its own signature."""

    credential: str
    signed_headers: str
    signature: str
    timestamp: str
    payload_hash: str
    malformed_code: str


def authenticate(
    keys: Mapping[str, AccessKey], method: str, raw_path: bytes, query: Mapping[str, str], headers: Headers
) -> Signer:
    """Raises unless one of `keys` signed this request, and the signature is valid now."""
    claim = _claim_of(query, headers)
    credential = _CREDENTIAL.fullmatch(claim.credential)
    if not credential or credential[2][:8] != claim.timestamp[:8]:
        raise S3Error(claim.malformed_code, "the credential must be KEY/DATE/REGION/s3/aws4_request")
    if (key := keys.get(credential[1])) is None:
        raise S3Error("InvalidAccessKeyId", "no such access key")
    signed = claim.signed_headers.split(";")
    for name in ("host", *(name for name in headers if name.startswith("x-amz-"))):
        if name not in signed and name != "x-amz-content-sha256":  # whose value is signed in any case
            raise S3Error("AccessDenied", f"the header {name} must be signed")

    signing_key = f"AWS4{key.secret}".encode()
    for part in credential[2].split("/"):
        signing_key = hmac.digest(signing_key, part.encode(), "sha256")
    signer = Signer(key.user, signing_key, claim.timestamp, credential[2])
    pairs = sorted(
        (quote(name, ""), quote(value, "")) for name, value in query.items() if name != "X-Amz-Signature"
    )
    lines = [
        "&".join(map("=".join, pairs)).encode(),
        *(name.encode() + b":" + _canonical_value(headers, name) for name in signed),
        b"",
        claim.signed_headers.encode(),
        claim.payload_hash.encode(),
    ]
    # Some clients sign the path as they send it, and not in its canonical encoding.
    for path in {quote(unquote_to_bytes(raw_path)).encode(), raw_path}:
        canonical = b"\n".join((method.encode(), path, *lines))
        if signer.matches(claim.signature, ALGORITHM, hashlib.sha256(canonical).hexdigest()):
            return signer
    raise S3Error("SignatureDoesNotMatch", "the signature is wrong; check the secret key")


def authenticate_version_2(
    keys: Mapping[str, AccessKey],
    method: str,
    resource: bytes,
    query: dict[str, str],
    headers: Mapping[str, str],
) -> Signer:
    """`resource` is /BUCKET/KEY, encoded as it was sent. Takes the signature's parameters out of `query`."""
    key_id, expires, signature = (query.pop(name, "") for name in ("AWSAccessKeyId", "Expires", "Signature"))
    standard = [headers.get(name, "") for name in ("content-md5", "content-type")]
    if not (re.match(rb"/[^/%]+/.", resource) and all(map(_SIGNED_IN_VERSION_2.fullmatch, query))):
        raise _needs_version_4()  # version 2 would leave part of this request unsigned
    if (key := keys.get(key_id)) is None:
        raise S3Error("InvalidAccessKeyId", "no such access key")
    if not re.fullmatch("[0-9]{1,18}", expires) or time.time() >= int(expires):
        raise S3Error("AccessDenied", "the request has expired")
    if int(expires) > time.time() + MAX_EXPIRY_S + MAX_SKEW_S:
        raise S3Error("AccessDenied", "a presigned URL can be valid for a week at most")
    amz = [f"{name}:{value}" for name, value in sorted(headers.items()) if name.startswith("x-amz-")]
    text = "\n".join((method, *standard, expires, *amz, "")).encode("latin-1", "replace") + resource
    if query:
        text += ("?" + "&".join(map("=".join, sorted(query.items())))).encode()
    if not hmac.compare_digest(
        base64.b64encode(hmac.digest(key.secret.encode(), text, "sha1")), signature.encode()
    ):
        raise S3Error("SignatureDoesNotMatch", "the signature is wrong; check the secret key")
    return Signer(key.user, b"", "", "")


def _needs_version_4() -> S3Error:
    return S3Error("InvalidRequest", f"this request needs signature version 4 (s3v4); use {ALGORITHM}")


def _canonical_value(headers: Headers, name: str) -> bytes:
    values = headers.getlist(name) if name.isascii() else []
    return b",".join(b" ".join(value.encode("latin-1").split()) for value in values)


def _claim_of(query: Mapping[str, str], headers: Headers) -> _Claim:
    scheme, _, fields = headers.get("authorization", "").partition(" ")
    if scheme and "X-Amz-Algorithm" in query:
        raise S3Error("InvalidArgument", "sign either in the Authorization header or in the query, not both")
    if scheme == ALGORITHM:
        return _claim_in_header(fields, headers)
    if query.get("X-Amz-Algorithm") == ALGORITHM:
        return _claim_in_query(query)
    if scheme or "X-Amz-Algorithm" in query:
        raise _needs_version_4()
    raise S3Error("AccessDenied", "there is no anonymous access")


def _claim_in_header(text: str, headers: Headers) -> _Claim:
    code = "AuthorizationHeaderMalformed"
    fields = dict(part.strip().partition("=")[::2] for part in text.split(","))
    if fields.keys() != {"Credential", "SignedHeaders", "Signature"}:
        raise S3Error(code, "Authorization needs Credential, SignedHeaders and Signature")
    if "x-amz-content-sha256" not in headers:
        raise S3Error("InvalidRequest", "the header x-amz-content-sha256 is missing")
    signed_at = _parse_time(headers.get("x-amz-date", headers.get("date", "")))
    if signed_at is None:
        raise S3Error("AccessDenied", "a valid x-amz-date or Date header is needed")
    if abs(signed_at - time.time()) > MAX_SKEW_S:
        raise S3Error("RequestTimeTooSkewed", "the request's time is over 15 minutes from the gateway's")
    timestamp = time.strftime(_TIME_FORMAT, time.gmtime(signed_at))
    payload_hash = headers["x-amz-content-sha256"]
    return _Claim(
        fields["Credential"], fields["SignedHeaders"], fields["Signature"], timestamp, payload_hash, code
    )


def _claim_in_query(query: Mapping[str, str]) -> _Claim:
    code = "AuthorizationQueryParametersError"
    names = "Credential", "SignedHeaders", "Signature", "Date", "Expires"
    credential, signed_headers, signature, timestamp, expires = (query.get(f"X-Amz-{n}", "") for n in names)
    signed_at = _parse_time(timestamp)
    if signed_at is None or not (signed_headers and signature and re.fullmatch("-?[0-9]{1,18}", expires)):
        raise S3Error(code, f"a presigned URL needs valid X-Amz- parameters {', '.join(names)}")
    if int(expires) > MAX_EXPIRY_S:
        raise S3Error("AccessDenied", "a presigned URL can be valid for a week at most")
    if signed_at - time.time() > MAX_SKEW_S:
        raise S3Error("AccessDenied", "the request is not valid yet")
    if time.time() >= signed_at + int(expires):
        raise S3Error("AccessDenied", "the request has expired")
    payload_hash = query.get("X-Amz-Content-Sha256", UNSIGNED_PAYLOAD)
    return _Claim(credential, signed_headers, signature, timestamp, payload_hash, code)


def _parse_time(text: str) -> int | None:
    try:
        if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z", text, re.ASCII):
            return calendar.timegm(tuple(map(int, match.groups())))
        return calendar.timegm(fields) if (fields := parsedate(text)) else None
    except (ValueError, OverflowError):
        return None
