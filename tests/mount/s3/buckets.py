"""One bucket, through boto3 and through a mount."""

import glob
import hashlib
import random

from tests.faults.common import status_of
from tests.gateway.s3.harness import MIB

DATA = random.Random(1).randbytes(11 * MIB)
ONE_TRY = {"retries": {"total_max_attempts": 1}}


class Bucket:
    """A client's calls with the bucket filled in; `bucket / key` is the path in a mount."""

    def __init__(self, client, path):
        self.client, self.path, self.name = client, path, path.name

    def __truediv__(self, key):
        return self.path / key

    def __getattr__(self, operation):
        return lambda **named: getattr(self.client, operation)(Bucket=self.name, **named)

    def put(self, key, body=b"", **named):
        return self.put_object(Key=key, Body=body, **named)

    def get(self, key, **named):
        return self.get_object(Key=key, **named)["Body"].read()

    def etag(self, key):
        return self.head_object(Key=key)["ETag"]

    def listing(self, operation="list_objects_v2", page=1000, **named):
        found = []
        paginator = self.client.get_paginator(operation)
        for answer in paginator.paginate(Bucket=self.name, PaginationConfig={"PageSize": page}, **named):
            keys = [item["Key"] for item in answer.get("Contents", answer.get("Versions", []))]
            assert keys == sorted(keys)
            found += sorted(keys + [item["Prefix"] for item in answer.get("CommonPrefixes", [])])
        return found

    def upload(self, key, *bodies, **named):
        """Returns the arguments that complete the upload."""
        upload = {"Key": key, "UploadId": self.create_multipart_upload(Key=key, **named)["UploadId"]}
        algorithm = {name: value for name, value in named.items() if name == "ChecksumAlgorithm"}
        parts = [
            {
                "PartNumber": n,
                "ETag": self.upload_part(**upload, **algorithm, PartNumber=n, Body=body)["ETag"],
            }
            for n, body in enumerate(bodies, 1)
        ]
        return upload | {"MultipartUpload": {"Parts": parts}}


def md5(data):
    return f'"{hashlib.md5(data).hexdigest()}"'


def unfinished_uploads(mount):
    # Unlike Path.glob, this allows for directories that expire meanwhile.
    return glob.glob("*/*", root_dir=mount / ".s3-uploads")


def used_mib(cluster):
    return sum(server.health.used_bytes for server in status_of(cluster).file_servers) // MIB
