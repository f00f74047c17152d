"""`pfs s3` with what clones, snapshots and quotas add."""

import base64
import contextlib
import os
import zlib

import pytest

from tests.faults.common import status_of
from tests.gateway.s3.harness import MIB, error_code
from tests.mount.s3.buckets import DATA, md5, unfinished_uploads

PART = DATA[: 5 * MIB]
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can set a quota")


@pytest.fixture
def traffic(shared_cluster):
    """Returns the MiB that the file servers have read and written since the last call."""
    before = [0, 0]

    def since():
        healths = [server.health for server in status_of(shared_cluster).file_servers]
        now = sum(each.read_bytes for each in healths), sum(each.written_bytes for each in healths)
        moved = tuple((total - then) // MIB for total, then in zip(now, before, strict=True))
        before[:] = now
        return moved

    since()
    return since


def test_copies_and_completions_move_no_data(bucket, traffic):
    (bucket / "mounts").write_bytes(DATA + b"tail")
    completion = bucket.upload("joined", PART, PART, b"tail")
    assert traffic() == (0, 21)
    bucket.complete_multipart_upload(**completion)
    for key in "mounts", "joined":
        source = {"Bucket": bucket.name, "Key": key}
        tag = bucket.copy_object(Key=f"{key}.whole", CopySource=source)["CopyObjectResult"]["ETag"]
        assert tag == bucket.etag(f"{key}.whole") and (tag == bucket.etag(key)) == (key == "joined")
        bucket.client.copy(source, bucket.name, f"{key}.parts")
    assert traffic() == (0, 0)
    assert bucket.get("joined.whole", PartNumber=3) == b"tail"
    for key, data in ("mounts", DATA + b"tail"), ("joined", PART * 2 + b"tail"):
        with (bucket / key).open("r+b") as file:
            file.write(b"only the source changes")
        assert bucket.get(f"{key}.whole") == (bucket / f"{key}.parts").read_bytes() == data


def test_parts_have_the_replicas_of_their_object(bucket, traffic, client):
    os.setxattr(bucket.path, "user.pfs.replicas", b"3")
    completion = bucket.upload("f", PART, b"tail")
    assert traffic() == (0, 15)
    bucket.complete_multipart_upload(**completion)
    assert (traffic(), client.stat(f"/{bucket.name}/f").recipe.replicas) == ((0, 0), 3)
    (bucket / "single").mkdir()
    os.setxattr(bucket / "single", "user.pfs.replicas", b"1")
    bucket.copy_object(Key="single/f", CopySource=f"{bucket.name}/f")
    assert client.stat(f"/{bucket.name}/single/f").recipe.replicas == 1
    assert (bucket / "f").read_bytes() == (bucket / "single/f").read_bytes() == PART + b"tail"


@pytest.mark.parametrize("algorithm", [{}, {"ChecksumAlgorithm": "CRC32", "ChecksumType": "FULL_OBJECT"}])
def test_ranges_off_the_edges_of_blocks_are_copied(bucket, algorithm):
    bucket.put("source", DATA)
    upload = {"Key": "f", "UploadId": bucket.create_multipart_upload(Key="f", **algorithm)["UploadId"]}
    spans, parts = [(MIB, 6 * MIB + 7), (3, 5 * MIB + 3), (10 * MIB, 11 * MIB)], []
    for number, (start, stop) in enumerate(spans, 1):
        source = {"CopySource": f"{bucket.name}/source", "CopySourceRange": f"bytes={start}-{stop - 1}"}
        result = bucket.upload_part_copy(**upload, **source, PartNumber=number)["CopyPartResult"]
        parts.append({"PartNumber": number, "ETag": result["ETag"]})
    answer = bucket.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    data = b"".join(DATA[start:stop] for start, stop in spans)
    assert (bucket / "f").read_bytes() == data
    crc = base64.b64encode(zlib.crc32(data).to_bytes(4)).decode()
    assert answer.get("ChecksumCRC32") == (crc if algorithm else None)
    copy = bucket.copy_object(Key="g", CopySource=f"{bucket.name}/f", ChecksumAlgorithm="CRC32")
    assert copy["CopyObjectResult"]["ChecksumCRC32"] == crc


def test_a_snapshot_is_read_by_its_prefix_and_never_changed(bucket, client):
    for key in "a-1", "a/x", "a.b", "marker/", "z":
        bucket.put(key, b"" if key.endswith("/") else b"old", Metadata={"state": "old"})
    keys = bucket.listing()
    for name in "s", "s-2":
        client.create_snapshot(f"/{bucket.name}", name)
    client.create_snapshot("/", "all")
    bucket.put("a/x", b"new")
    bucket.put("later")
    bucket.delete_object(Key="z")
    assert bucket.listing() == ["a-1", "a.b", "a/x", "later", "marker/"]
    assert bucket.listing(Prefix=".") == bucket.listing(Prefix=".snapshots", Delimiter="/") == []
    assert bucket.listing(StartAfter=".snapshots/s") == bucket.listing()
    assert bucket.listing(Prefix=".snapshots/", Delimiter="/") == [".snapshots/s-2/", ".snapshots/s/"]
    kept = [f".snapshots/{name}/{key}" for name in ("s-2", "s") for key in keys]
    assert bucket.listing(Prefix=".snapshots/") == bucket.listing(page=1, Prefix=".snapshots/") == kept
    old = ".snapshots/s/a/x"
    answer = bucket.get_object(Key=old)
    assert (answer["Body"].read(), answer["Metadata"]) == (b"old", {"state": "old"})
    assert answer["ETag"] == bucket.list_objects(Prefix=old)["Contents"][0]["ETag"] == md5(b"old")
    for key in old, ".snapshots/s/new", ".snapshots/new/f", ".snapshots/s/marker/", ".snapshots/":
        assert error_code(bucket.put, key) == "AccessDenied"
        assert error_code(bucket.create_multipart_upload, Key=key) == "AccessDenied"
    for key in old, ".snapshots/s/marker/", ".snapshots/s/", ".snapshots/":
        assert error_code(bucket.delete_object, Key=key) == "AccessDenied"
    bucket.copy_object(Key="z", CopySource=f"{bucket.name}/.snapshots/s/z")
    assert ((bucket / "z").read_bytes(), bucket.etag("z")) == (b"old", md5(b"old"))
    assert error_code(bucket.client.list_objects, Bucket=".snapshots") == "NoSuchBucket"
    client.delete_snapshot("/", "all")


@needs_root
def test_a_quota_refuses_what_does_not_fit_and_nothing_else(gateway, bucket, client):
    top = f"/{bucket.name}"
    client.set_quota(top, max_bytes=8 * MIB, max_files=2)
    for _ in range(3):
        bucket.put("f", PART)  # though the old and the new do not fit together
    bucket.complete_multipart_upload(**bucket.upload("f", PART, DATA[: 3 * MIB]))
    for refused in (
        lambda: bucket.put("g", b"1"),
        lambda: bucket.put("d/empty"),
        lambda: bucket.copy_object(Key="g", CopySource=f"{bucket.name}/f"),
        lambda: bucket.upload("f", PART, PART),
    ):
        assert error_code(refused) == "QuotaExceeded"
    expecting = {"expect": "100-continue"}
    with contextlib.closing(gateway.begin("PUT", f"{top}/f", expecting, 8 * MIB + 1)) as connection:
        assert connection.sock.recv(12) == b"HTTP/1.1 403"
    quota = client.list_quotas(top)[0]
    assert (quota.used_bytes, quota.used_files, os.listdir(bucket.path)) == (8 * MIB, 1, ["f"])
    bucket.put("empty")
    bucket.put("empty")
    completion = bucket.upload("empty", b"1")
    assert error_code(bucket.complete_multipart_upload, **completion) == "QuotaExceeded"
    bucket.delete_object(Key="f")
    bucket.complete_multipart_upload(**completion)


@needs_root
def test_a_directory_that_was_set_up_outlives_its_last_key(bucket, client):
    names = ["layout", "quota", "snapshots"]
    for name in names:
        bucket.put(f"{name}/f")
    os.setxattr(bucket / "layout", "user.pfs.replicas", b"3")
    client.set_quota(f"/{bucket.name}/quota", max_files=5)
    client.create_snapshot(f"/{bucket.name}/snapshots", "s")
    for name in names:
        bucket.delete_object(Key=f"{name}/f")
    assert sorted(os.listdir(bucket.path)) == names
    assert [error_code(bucket.delete_object, Key=f"{name}/") for name in names] == [
        None,
        None,
        "AccessDenied",
    ]
    assert bucket.listing() == ["snapshots/"]


@needs_root
def test_a_replaced_file_that_stays_open_makes_room_only_once(bucket, client):
    client.set_quota(f"/{bucket.name}", max_bytes=100)
    bucket.put("f", bytes(60))
    with (bucket / "f").open("rb"):
        bucket.put("f", bytes(60))
        assert error_code(bucket.put, "f", bytes(60)) == "QuotaExceeded"
    bucket.put("f", bytes(60))


@needs_root
def test_a_quota_on_the_root_does_not_count_an_upload_twice(bucket, client, mount):
    client.set_quota("/", max_bytes=1 << 40)
    try:
        client.set_quota("/", max_bytes=client.list_quotas("/")[0].used_bytes + 8 * MIB)
        before = unfinished_uploads(mount)
        bucket.complete_multipart_upload(**bucket.upload("f", PART, DATA[: 3 * MIB]))
        assert (bucket / "f").read_bytes() == PART + DATA[: 3 * MIB]
        assert unfinished_uploads(mount) == before
        assert error_code(bucket.upload, "g", b"1") == "QuotaExceeded"
    finally:
        client.remove_quota("/")
