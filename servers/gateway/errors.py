"""How a failure becomes a status and a one-line answer."""

import errno
import os
from collections.abc import Mapping
from typing import Self

_STATUS_BY_ERRNO: dict[int | None, int] = {
    errno.EEXIST: 400,
    errno.EFBIG: 400,
    errno.EINVAL: 400,
    errno.EISDIR: 400,
    errno.ELOOP: 400,
    errno.ENAMETOOLONG: 400,
    errno.ENOTEMPTY: 400,
    errno.EACCES: 403,
    errno.EPERM: 403,
    errno.EROFS: 403,
    errno.ENOENT: 404,
    errno.ENOTDIR: 409,
    errno.ENOTCONN: 503,
    errno.ETIMEDOUT: 503,
    errno.EDQUOT: 507,
    errno.ENOSPC: 507,
}


class HttpError(Exception):
    """Not an OSError, so that it passes through a back end untouched."""

    def __init__(self, status: int, reason: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(reason)
        self.status = status
        self.reason = reason
        self.headers = headers

    @classmethod
    def from_errno(cls, code: int) -> Self:
        return cls(_STATUS_BY_ERRNO[code], os.strerror(code))


def to_http_error(error: BaseException) -> HttpError:
    if isinstance(error, HttpError):
        return error
    if isinstance(error, OSError) and error.strerror:
        return HttpError(_STATUS_BY_ERRNO.get(error.errno, 500), " ".join(error.strerror.split()))
    return HttpError(500, "internal error; see the gateway's log")
