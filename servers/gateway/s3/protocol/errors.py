"""S3's error codes, and how a failure of the file system becomes one."""

import errno
from collections.abc import Mapping

from pfsfuse.servers.gateway.errors import HttpError, to_http_error

# Every other code has the status 400.
_STATUSES = {
    "NotModified": 304,
    "AccessDenied": 403,
    "InvalidAccessKeyId": 403,
    "QuotaExceeded": 403,  # as Ceph answers. Clients would repeat a request that got 5xx
    "RequestTimeTooSkewed": 403,
    "SignatureDoesNotMatch": 403,
    "NoSuchBucket": 404,
    "NoSuchKey": 404,
    "NoSuchUpload": 404,
    "MethodNotAllowed": 405,
    "BucketAlreadyExists": 409,
    "BucketAlreadyOwnedByYou": 409,
    "BucketNotEmpty": 409,
    "ExistingObjectIsDirectory": 409,
    "ObjectParentIsFile": 409,
    "OperationAborted": 409,
    "MissingContentLength": 411,
    "PreconditionFailed": 412,
    "InvalidRange": 416,
    "InternalError": 500,
    "NotImplemented": 501,
    "ServiceUnavailable": 503,
    "InsufficientStorage": 507,
}
_CODE_BY_STATUS = {
    304: "NotModified",
    400: "InvalidRequest",
    403: "AccessDenied",
    404: "NoSuchKey",
    408: "RequestTimeout",
    409: "ObjectParentIsFile",
    412: "PreconditionFailed",
    416: "InvalidRange",
    503: "ServiceUnavailable",
    507: "InsufficientStorage",
}
_CODE_BY_ERRNO: dict[int | None, str] = {
    errno.EDQUOT: "QuotaExceeded",
    errno.EFBIG: "EntityTooLarge",
    errno.EISDIR: "ExistingObjectIsDirectory",
    errno.ESTALE: "ServiceUnavailable",  # an inode went away under the request, so another try will do
}


class S3Error(HttpError):
    def __init__(self, code: str, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(_STATUSES.get(code, 400), message, headers)
        self.code = code


def to_s3_error(error: BaseException) -> S3Error:
    if isinstance(error, S3Error):
        return error
    general = to_http_error(error)
    code = _CODE_BY_STATUS.get(general.status, "InternalError")
    if isinstance(error, OSError):
        code = _CODE_BY_ERRNO.get(error.errno, code)
    return S3Error(code, general.reason, general.headers)
