"""`pfs s3` through real clients, each checked through a mount. The tests share one cluster and gateway."""

import base64
import contextlib
import datetime
import hashlib
import io
import os
import pwd
import random
import stat
import struct
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import s3fs
import trustme

from tests.faults.common import status_of
from tests.gateway.harness import curl
from tests.gateway.s3.harness import ME, MIB, USERS, error_code, key_of, s3_process
from tests.harness import wait_until
from tests.mount.s3.buckets import DATA, ONE_TRY, Bucket, md5, unfinished_uploads, used_mib

CLUSTER_SETTINGS = {"lease": "3s"}
ALGORITHMS = "CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"
needs_root = pytest.mark.skipif(len(USERS) == 1, reason="only root can act as other users")


# Clients on their default settings


def test_boto3(gateway, bucket):
    client = gateway.client()
    extra = {"ContentType": "text/csv", "Metadata": {"origin": "a job"}}
    client.upload_fileobj(io.BytesIO(DATA), bucket.name, "a/b/big", extra)
    assert (bucket / "a/b/big").read_bytes() == DATA
    assert os.getxattr(bucket / "a/b/big", "user.s3.content-type") == b"text/csv"
    assert os.getxattr(bucket / "a/b/big", "user.s3.meta.origin") == b"a job"
    (bucket / "back").write_bytes(DATA[::-1])
    client.copy({"Bucket": bucket.name, "Key": "back"}, bucket.name, "copy")
    client.download_fileobj(bucket.name, "copy", received := io.BytesIO())
    assert received.getvalue() == DATA[::-1]
    assert bucket.listing() == ["a/b/big", "back", "copy"]
    url = client.generate_presigned_url("get_object", {"Bucket": bucket.name, "Key": "back"})
    assert curl("-r", "0-9", url) == DATA[::-1][:10]


def test_s3fs(gateway, bucket):
    key, secret = key_of(ME)
    files = s3fs.S3FileSystem(key=key, secret=secret, endpoint_url=gateway.url)
    with files.open(f"{bucket.name}/d/big", "wb", block_size=5 * MIB) as file:
        file.write(DATA)
    with files.open(f"{bucket.name}/d/big", "ab") as file:
        file.write(b"end")
    assert (bucket / "d/big").read_bytes() == DATA + b"end"
    (bucket / "d/a b+c").write_text("from the mount")
    files.mv(f"{bucket.name}/d/a b+c", f"{bucket.name}/e/moved")
    assert files.find(bucket.name) == [f"{bucket.name}/d/big", f"{bucket.name}/e/moved"]
    assert files.cat(f"{bucket.name}/e/moved", start=5) == b"the mount"
    files.rm(f"{bucket.name}/d", recursive=True)
    assert os.listdir(bucket.path) == ["e"]


PYARROW = """
import sys, pyarrow, pyarrow.fs, pyarrow.parquet as parquet
url, key, secret, bucket, path = sys.argv[1:]
s3 = pyarrow.fs.S3FileSystem(endpoint_override=url, access_key=key, secret_key=secret, region="us-east-1")
table = pyarrow.table({"n": range(1000), "half": [n // 500 for n in range(1000)]})
parquet.write_to_dataset(table, f"{bucket}/out", partition_cols=["half"], filesystem=s3)
assert sorted(parquet.read_table(f"{path}/out")["n"].to_pylist()) == list(range(1000))
parquet.write_table(table, f"{path}/in.parquet")
assert parquet.read_table(f"{bucket}/in.parquet", filesystem=s3) == table
with s3.open_output_stream(f"{bucket}/big") as stream:
    stream.write(b"0123456789a" * 2**20)
s3.delete_dir(f"{bucket}/out")
"""


def test_pyarrow(gateway, bucket):
    arguments = gateway.url, *key_of(ME), bucket.name, bucket.path
    subprocess.run([sys.executable, "-c", PYARROW, *arguments], check=True, timeout=120)
    assert sorted(os.listdir(bucket.path)) == ["big", "in.parquet"]
    assert (bucket / "big").read_bytes() == b"0123456789a" * MIB


def test_rclone(gateway, bucket, tmp_path):
    key, secret = key_of(ME)
    settings = f"type = s3\nprovider = Other\nendpoint = {gateway.url}\n"
    (tmp_path / "rclone.conf").write_text(
        f"[pfs]\n{settings}access_key_id = {key}\nsecret_access_key = {secret}\n"
    )

    def rclone(*arguments):
        subprocess.run(["rclone", "--config", tmp_path / "rclone.conf", *arguments], check=True, timeout=120)

    files = {"top": DATA[:MIB], "d/é &+%": b"odd name", "d/e/empty": b""}
    (tmp_path / "up/d/e").mkdir(parents=True)
    for name, data in files.items():
        (tmp_path / "up" / name).write_bytes(data)
    rclone("sync", tmp_path / "up", f"pfs:{bucket.name}")
    assert {name: (bucket / name).read_bytes() for name in files} == files
    (bucket / "top").write_bytes(b"changed in the mount")
    rclone("sync", f"pfs:{bucket.name}", tmp_path / "up")
    assert (tmp_path / "up/top").read_bytes() == b"changed in the mount"
    rclone("purge", f"pfs:{bucket.name}")
    assert not bucket.path.exists()


# Authentication and bodies


def test_only_a_valid_signature_is_served(gateway, bucket):
    bucket.put("f", b"data")
    client, target = gateway.client(signature_version="s3v4", **ONE_TRY), {"Bucket": bucket.name, "Key": "f"}
    older = gateway.client()

    @contextlib.contextmanager
    def clock(minutes):
        now = datetime.datetime.now(datetime.UTC) + datetime.timedelta(minutes=minutes)
        with (
            mock.patch("botocore.auth.get_current_datetime", return_value=now),
            mock.patch("botocore.crt.auth.get_current_datetime", return_value=now),
            mock.patch("time.time", now.timestamp),
        ):
            yield

    assert b"AccessDenied" in curl(f"{gateway.url}/{bucket.name}/f")
    assert error_code(gateway.client("stranger").get_object, **target) == "InvalidAccessKeyId"
    for presigner in client, older:
        url = presigner.generate_presigned_url("get_object", target)
        assert curl(url) == b"data"
        assert b"SignatureDoesNotMatch" in curl(url.replace("/f?", "/g?"))
        assert b"SignatureDoesNotMatch" in curl(url, "-X", "DELETE")
        assert b"<Error>" in curl(url + "&response-content-type=text/html")
        upload = presigner.generate_presigned_url("put_object", {**target, "Key": "new"})
        assert b"<Error>" in curl(upload, "-X", "PUT", "-H", f"x-amz-copy-source: {bucket.name}/f")
        assert curl(upload, "-T", "-", data=b"sent") == b"" and (bucket / "new").read_bytes() == b"sent"
        with clock(-2):
            expired = presigner.generate_presigned_url("get_object", target, ExpiresIn=60)
        assert b"expired" in curl(expired)
    for minutes, code in (-16, "RequestTimeTooSkewed"), (16, "RequestTimeTooSkewed"), (10, None):
        with clock(minutes):
            assert error_code(client.get_object, **target) == code


def test_a_host_can_name_the_bucket(gateway, bucket):
    for domain in "localhost", "files.test:9000":
        assert gateway.send("PUT", f"/{domain}", {"host": f"{bucket.name}.{domain}"}, b"x")[0] == 200
        assert gateway.send("GET", f"/{bucket.name}/{domain}", {"host": domain}) == (200, b"x")
    assert sorted(os.listdir(bucket.path)) == ["files.test:9000", "localhost"]


def test_a_body_that_fails_a_check_changes_nothing(gateway, bucket):
    for algorithm in ALGORITHMS:
        name = f"Checksum{algorithm}"
        checksum = bucket.put("f", b"good", ChecksumAlgorithm=algorithm)[name]
        assert bucket.head_object(Key="f", ChecksumMode="ENABLED")[name] == checksum
        assert error_code(bucket.put, "f", b"evil", **{name: checksum}) == "BadDigest"
    checksum = base64.b64encode(hashlib.md5(b"good").digest()).decode()
    assert error_code(bucket.put, "f", b"evil", ContentMD5=checksum) == "BadDigest"
    trailing = {
        "x-amz-content-sha256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
        "x-amz-trailer": "x-amz-checksum-crc32",
        "x-amz-decoded-content-length": "4",
    }
    for headers, body, code in [
        (
            {"x-amz-content-sha256": hashlib.sha256(b"good").hexdigest()},
            b"evil",
            b"XAmzContentSHA256Mismatch",
        ),
        (trailing, b"4\r\nevil\r\n0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n", b"BadDigest"),
        (trailing, b"4\r\nevil\r\n0\r\n\r\n", b"MalformedTrailerError"),
        (trailing, b"3\r\nevi\r\n0\r\n\r\n", b"IncompleteBody"),
    ]:
        assert code in gateway.send("PUT", f"/{bucket.name}/f", headers, body)[1]
    assert (bucket / "f").read_bytes() == b"good"


def test_a_second_gateway_over_tls_continues_an_upload(shared_cluster, gateway, bucket, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    completion = bucket.upload("f", DATA[: 5 * MIB])
    with s3_process(shared_cluster.config_path, "--tls-cert", tmp_path / "server.pem") as second:
        other = Bucket(second.client(verify=str(tmp_path / "ca.pem")), bucket.path)
        # Over TLS boto3 sends aws-chunked bodies with a trailer.
        part = other.upload_part(Key="f", UploadId=completion["UploadId"], PartNumber=2, Body=DATA[5 * MIB :])
        completion["MultipartUpload"]["Parts"].append({"PartNumber": 2, "ETag": part["ETag"]})
        other.complete_multipart_upload(**completion)
        assert other.get("f") == DATA
    assert bucket.get("f") == (bucket / "f").read_bytes() == DATA


def acl(*entries):
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


@needs_root
def test_each_key_acts_as_its_user(gateway, bucket):
    ann, bob = (Bucket(gateway.client(name, **ONE_TRY), bucket.path) for name in USERS[1:])
    ann_uid = pwd.getpwnam(USERS[1]).pw_uid
    assert error_code(ann.put, "f") == error_code(ann.client.create_bucket, Bucket="mine") == "AccessDenied"
    only_ann = acl((1, 7, -1), (2, 7, ann_uid), (4, 0, -1), (0x10, 7, -1), (0x20, 0, -1))
    (bucket / "team").mkdir()
    for name in "access", "default":
        os.setxattr(bucket / "team", f"system.posix_acl_{name}", only_ann)
    ann.put("team/d/hers", b"1")
    bucket.put("team/roots", b"2")
    known = (bucket / "team/d/hers").stat()
    assert (known.st_uid, stat.S_IMODE(known.st_mode)) == (ann_uid, 0o660)
    ann.put("team/roots", b"3")
    assert ((bucket / "team/roots").stat().st_uid, ann.get("team/roots")) == (0, b"3")
    assert (ann.listing(), bob.listing(), bob.listing(StartAfter="team/a")) == (
        ["team/d/hers", "team/roots"],
        [],
        [],
    )
    upload = ann.upload("team/big", b"part")
    for refused in (
        lambda: bob.get("team/roots"),
        lambda: bob.listing(Prefix="team/"),
        lambda: bob.delete_object(Key="team/roots"),
        lambda: bob.complete_multipart_upload(**upload),
        lambda: bob.abort_multipart_upload(Key="team/big", UploadId=upload["UploadId"]),
    ):
        assert error_code(refused) == "AccessDenied"
    assert "Uploads" not in bob.list_multipart_uploads()
    ann.complete_multipart_upload(**upload)


@needs_root
@pytest.mark.parametrize("flag", "ia")
def test_inode_flags_bind_root(bucket, flag):
    bucket.put("f", b"kept")
    subprocess.run(["chattr", f"+{flag}", bucket / "f"], check=True, timeout=60)
    assert error_code(bucket.put, "f") == error_code(bucket.delete_object, Key="f") == "AccessDenied"
    assert bucket.get("f") == b"kept"


# Objects


def test_the_etag_follows_writes_through_a_mount(bucket):
    tags = [bucket.put("f", b"one")["ETag"]]
    assert tags == [bucket.etag("f")] == [md5(b"one")]
    before = (bucket / "f").stat()
    with (bucket / "f").open("r+b", buffering=0) as file:
        for text in b"two", b"six":
            os.pwrite(file.fileno(), text, 0)
            tags.append(bucket.list_objects_v2()["Contents"][0]["ETag"])
            assert bucket.etag("f") == tags[-1]
            assert bucket.get("f", ChecksumMode="ENABLED", IfMatch=tags[-1]) == text
    os.utime(bucket / "f", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert len(set(tags)) == 3 and bucket.etag("f") != tags[0]


def test_ranges_and_conditions(bucket):
    tag = bucket.put("f", b"0123456789")["ETag"]
    assert [bucket.get("f", Range=f"bytes={span}") for span in ("2-4", "-2", "8-99")] == [
        b"234",
        b"89",
        b"89",
    ]
    assert error_code(bucket.get, "f", Range="bytes=10-") == "InvalidRange"
    assert error_code(bucket.get, "f", IfNoneMatch=tag) == "304"
    assert error_code(bucket.get, "f", IfMatch='"other"') == "PreconditionFailed"
    assert error_code(bucket.put, "f", IfNoneMatch="*") == "PreconditionFailed"
    assert error_code(bucket.put, "g", IfMatch=tag) == "NoSuchKey"


@pytest.mark.parametrize("change", ["create", "write", "rename"])
def test_a_conditional_put_sees_what_a_mount_does_while_its_body_arrives(gateway, bucket, change):
    condition = (
        {"if-none-match": "*"} if change == "create" else {"if-match": bucket.put("f", b"old")["ETag"]}
    )
    connection = gateway.begin("PUT", f"/{bucket.name}/f", {"expect": "100-continue", **condition}, 3)
    with (
        contextlib.closing(connection),
        (bucket / ("g" if change == "rename" else "f")).open("ab", 0) as file,
    ):
        assert connection.sock.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        file.write(b"mount")
        if change == "rename":
            os.rename(bucket / "g", bucket / "f")
        connection.send(b"new")
        assert connection.getresponse().status == 412
    assert (bucket / "f").read_bytes().endswith(b"mount")


def test_of_racing_conditional_writers_one_wins(bucket):
    def create_in_mount(key):
        with contextlib.suppress(FileExistsError), (bucket / key).open("xb") as file:
            file.write(b"mount")
            return b"mount"

    def put(key, body, **condition):
        code = error_code(bucket.put, key, body, **condition)
        assert code in (None, "PreconditionFailed")
        return None if code else body

    with ThreadPoolExecutor(5) as pool:
        for key in map(str, range(6)):
            racers = [pool.submit(put, key, b"first %d" % n, IfNoneMatch="*") for n in range(4)]
            time.sleep(int(key) * 0.004)  # so that the mount arrives at different moments
            racers.append(pool.submit(create_in_mount, key))
            assert [body for racer in racers if (body := racer.result())] == [bucket.get(key)]
            tag = bucket.etag(key)
            racers = [pool.submit(put, key, b"second %d" % n, IfMatch=tag) for n in range(4)]
            assert [body for racer in racers if (body := racer.result())] == [(bucket / key).read_bytes()]


def test_conditional_deletes(bucket):
    tag, past = bucket.put("f", b"data")["ETag"], datetime.datetime(2001, 1, 1, tzinfo=datetime.UTC)
    modified = bucket.head_object(Key="f")["LastModified"]
    for condition in {"IfMatch": md5(b"other")}, {"IfMatchSize": 0}, {"IfMatchLastModifiedTime": past}:
        assert error_code(bucket.delete_object, Key="f", **condition) == "PreconditionFailed"
    wrong = [{"Key": "f", "ETag": "other"}, {"Key": "f", "Size": 0}, {"Key": "f", "LastModifiedTime": past}]
    errors = bucket.delete_objects(Delete={"Objects": wrong})["Errors"]
    assert [error["Code"] for error in errors] == ["PreconditionFailed"] * 3
    right = {"Key": "f", "ETag": tag, "Size": 4, "LastModifiedTime": modified}
    assert "Errors" not in bucket.delete_objects(Delete={"Objects": [right] * 2})
    assert bucket.listing() == []
    tag = bucket.put("f", b"data")["ETag"]
    with (bucket / "f").open("r+b", buffering=0) as file:
        file.write(b"more")
        assert error_code(bucket.delete_object, Key="f", IfMatch=tag) == "PreconditionFailed"
        file.write(b"more")
        bucket.delete_object(Key="f", IfMatch=bucket.etag("f"))
    assert os.listdir(bucket.path) == []


def test_copies_keep_or_replace_metadata(bucket):
    bucket.put("f", b"data", Metadata={"a": "1"}, ContentType="text/plain")
    os.setxattr(bucket / "f", "user.s3.meta.forged", b"x\r\nset-cookie: y")
    os.chmod(bucket / "f", 0o600)
    assert bucket.copy_object(Key="g", CopySource=f"{bucket.name}/f")["CopyObjectResult"]["ETag"] == md5(
        b"data"
    )
    bucket.copy_object(
        Key="f", CopySource=f"{bucket.name}/f", MetadataDirective="REPLACE", Metadata={"b": "2"}
    )
    assert [bucket.head_object(Key=key)["Metadata"] for key in "gf"] == [{"a": "1"}, {"b": "2"}]
    assert (stat.S_IMODE((bucket / "f").stat().st_mode), (bucket / "f").read_bytes()) == (0o600, b"data")


def test_implied_directories_go_with_their_last_key_and_others_stay(bucket):
    (bucket / "mounts").mkdir()
    keys = ["implied/deep/f", "marked/f", "mounts/f"]
    for key in "marked/", *keys:
        bucket.put(key)
    assert bucket.listing() == ["implied/deep/f", "marked/", "marked/f", "mounts/f"]
    answer = bucket.delete_objects(Delete={"Objects": [{"Key": key} for key in (*keys, "absent", "a//b")]})
    assert (len(answer["Deleted"]), [error["Key"] for error in answer["Errors"]]) == (4, ["a//b"])
    assert (bucket.listing(), sorted(os.listdir(bucket.path))) == (
        ["marked/", "mounts/"],
        ["marked", "mounts"],
    )
    assert error_code(bucket.delete_bucket) == "BucketNotEmpty"
    bucket.put("marked/g")
    for key in "marked/", "marked/g", "mounts/":
        bucket.delete_object(Key=key)
    bucket.delete_bucket()
    assert not bucket.path.exists()


def test_puts_survive_deletes_that_remove_their_directories(bucket):
    def churn(name):
        for n in range(12):
            bucket.put(f"a/b/{name}", b"%d" % n)
            assert bucket.get(f"a/b/{name}") == b"%d" % n
            bucket.delete_object(Key=f"a/b/{name}")

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(churn, "xyz"))
    assert os.listdir(bucket.path) == []


def test_a_key_that_cannot_be_a_path_is_refused(gateway, bucket):
    bucket.put("d/file")
    for key, code in {
        "../outside": "InvalidArgument",
        "d/%2e%2e%2f%2e%2e%2foutside": "InvalidArgument",
        "a//b": "InvalidArgument",
        "a%00": "InvalidArgument",
        "with-data/": "InvalidArgument",
        "%ff": "InvalidURI",
        f"new/{'n' * 256}": "KeyTooLongError",
        "d/file/below": "ObjectParentIsFile",
        "d": "ExistingObjectIsDirectory",
    }.items():
        assert f"<Code>{code}<".encode() in gateway.send("PUT", f"/{bucket.name}/{key}", body=b"x")[1]
    assert [error_code(bucket.get, key) for key in ("d", "d/file/", "d/file/below")] == ["NoSuchKey"] * 3
    assert [gateway.send("GET", f"/{name}/")[0] for name in ("..", ".", ".s3-uploads")] == [404] * 3
    assert (bucket.listing(), os.listdir(bucket.path)) == (["d/file"], ["d"])


def test_no_symbolic_link_leads_out_of_its_bucket(bucket, mount):
    (outside := mount / f"{bucket.name}.secret").write_text("private")
    bucket.put("d/f", b"inside")
    targets = {
        "in": "../d/f",
        "up": f"../../{outside.name}",
        "abs": f"/{outside.name}",
        "top": "../..",
        "loop": "loop",
    }
    for name, target in targets.items():
        (bucket / "d" / name).symlink_to(target)
    os.mkfifo(bucket / "d/fifo")
    (mount / f"{bucket.name}-link").symlink_to(bucket.name)
    assert (bucket.get("d/in"), bucket.listing()) == (b"inside", ["d/f", "d/in"])
    for key in "d/up", "d/abs", f"d/top/{outside.name}":
        copy = {"Key": "copy", "CopySource": f"{bucket.name}/{key}"}
        codes = (
            error_code(bucket.get, key),
            error_code(bucket.put, key),
            error_code(bucket.copy_object, **copy),
        )
        assert codes == ("AccessDenied",) * 3
    assert error_code(bucket.listing, Prefix="d/top/") == "AccessDenied"
    assert error_code(bucket.client.list_objects, Bucket=f"{bucket.name}-link") == "NoSuchBucket"
    bucket.delete_object(Key="d/up")
    assert outside.read_text() == "private" and not (bucket / "d/up").is_symlink()


def test_what_is_not_built_says_so(bucket):
    bucket.put("f", b"kept")
    for refused in (
        lambda: bucket.put_bucket_versioning(VersioningConfiguration={"Status": "Enabled"}),
        lambda: bucket.put_object_acl(Key="f", ACL="private"),
        lambda: bucket.delete_object_tagging(Key="f"),
        lambda: bucket.delete_bucket_policy(),
        lambda: bucket.put("f", ServerSideEncryption="AES256"),
        lambda: bucket.put("f", ACL="public-read"),
        lambda: bucket.put("f", Tagging="a=b"),
    ):
        assert error_code(refused) == "NotImplemented"
    assert bucket.get("f") == b"kept"


# Listings


def test_listings_agree_with_sorted_keys(bucket):
    chance, keys = random.Random(2), set()
    names = ["a", "a-", "a-b", "a.b", "a0", "a b", "a!", "b", "é", "a+<&%", "\n"]
    while len(keys) < 45:
        key = "/".join(chance.choices(names, k=chance.choice([1, 2, 2, 3])))
        if not any(f"{key}/".startswith(f"{other}/") or other.startswith(f"{key}/") for other in keys):
            (bucket / key).parent.mkdir(parents=True, exist_ok=True)
            (bucket / key).touch()
            keys.add(key)
    starts = {"list_objects": "Marker", "list_objects_v2": "StartAfter", "list_object_versions": "KeyMarker"}
    assert bucket.listing(page=1) == sorted(keys)
    for _ in range(60):
        prefix, after = (
            chance.choice(sorted(keys))[: chance.choice([0, 0, 1, 2, 3, 5, 9])] for _ in range(2)
        )
        delimiter, operation = chance.choice(["", "", "/", "/", "-", "b/"]), chance.choice(list(starts))
        rests = (key.removeprefix(prefix) for key in keys if key.startswith(prefix))
        rolled = {prefix + ("".join(rest.partition(delimiter)[:2]) if delimiter else rest) for rest in rests}
        start = {starts[operation]: after}
        listed = bucket.listing(
            operation, chance.choice([3, 20]), Prefix=prefix, Delimiter=delimiter, **start
        )
        assert listed == sorted(key for key in rolled if key > after), (prefix, delimiter, after)


def test_buckets_are_the_top_level_directories(s3, mount, bucket):
    (mount / "Made_In_A_Mount").mkdir()
    bucket.upload("f")
    pages = s3.get_paginator("list_buckets").paginate(PaginationConfig={"PageSize": 5})
    directories = {entry.name for entry in os.scandir(mount) if entry.is_dir(follow_symlinks=False)}
    assert sorted(item["Name"] for page in pages for item in page["Buckets"]) == sorted(
        directories - {".s3-uploads"}
    )
    assert s3.get_bucket_location(Bucket="Made_In_A_Mount")["LocationConstraint"] is None
    assert error_code(s3.create_bucket, Bucket="No_DNS_Name") == "InvalidBucketName"
    bucket.delete_bucket()
    assert (error_code(bucket.head_bucket), unfinished_uploads(mount)) == ("404", [])


# Multipart uploads, and gateways that die


@pytest.mark.parametrize(("algorithm", "kind"), [("CRC64NVME", "FULL_OBJECT"), ("SHA256", "COMPOSITE")])
def test_an_upload_is_hidden_until_it_is_complete(bucket, mount, algorithm, kind):
    bodies = DATA[: 5 * MIB + 1], b"end"
    completion = bucket.upload("d/f", *bodies, ChecksumAlgorithm=algorithm, ChecksumType=kind)
    upload = {"Key": "d/f", "UploadId": completion["UploadId"]}
    assert bucket.listing() == os.listdir(bucket.path) == []
    assert [item["Key"] for item in bucket.list_multipart_uploads()["Uploads"]] == ["d/f"]
    assert [part["Size"] for part in bucket.list_parts(**upload, PartNumberMarker=1)["Parts"]] == [3]
    wrong = {"Parts": [{"PartNumber": 1, "ETag": md5(b"other")}]}
    assert error_code(bucket.complete_multipart_upload, **upload, MultipartUpload=wrong) == "InvalidPart"
    first, again = (bucket.complete_multipart_upload(**completion, IfNoneMatch="*") for _ in range(2))
    joined = hashlib.md5(b"".join(hashlib.md5(body).digest() for body in bodies)).hexdigest()
    assert first["ETag"] == again["ETag"] == bucket.etag("d/f") == f'"{joined}-2"'
    assert bucket.get("d/f", ChecksumMode="ENABLED") == (bucket / "d/f").read_bytes() == b"".join(bodies)
    assert bucket.get("d/f", PartNumber=2) == b"end"
    assert (error_code(bucket.list_parts, **upload), unfinished_uploads(mount)) == ("NoSuchUpload", [])


def test_a_killed_gateway_leaves_the_old_object_and_no_space_in_use(shared_cluster, bucket, mount):
    shared_cluster.expect_log("lost its lease")

    def used():
        return used_mib(shared_cluster)

    for key in "put", "completed":
        bucket.put(key, b"old")
    wait_until(lambda: not status_of(shared_cluster).garbage_objects, "earlier tests' data to go", 60)
    before = used()
    parts = [DATA, DATA + b"!", *[DATA] * 4]  # two are shared, and the rest have to be copied
    completion = bucket.upload("completed", *parts)
    with s3_process(shared_cluster.config_path) as doomed, ThreadPoolExecutor(1) as pool:
        other = Bucket(doomed.client(**ONE_TRY), bucket.path)
        other.put("acknowledged", b"durable")
        with contextlib.closing(
            doomed.begin("PUT", f"/{bucket.name}/put", length=2 * len(DATA))
        ) as connection:
            connection.send(DATA)
            wait_until(lambda: used() >= before + 66 + 8, "the put's data to be stored", 60)
            pool.submit(other.complete_multipart_upload, **completion)
            wait_until(lambda: used() >= before + 66 + 16, "the completion to copy", 60)
            doomed.kill()
    assert (bucket.get("put"), bucket.get("acknowledged")) == (b"old", b"durable")
    assert (bucket / "completed").read_bytes() in (b"old", b"".join(parts))
    assert bucket.etag("acknowledged") == md5(b"durable")
    bucket.complete_multipart_upload(**completion)
    assert (bucket / "completed").read_bytes() == b"".join(parts)
    bucket.delete_object(Key="completed")
    abandoned = bucket.upload("abandoned", DATA)
    with s3_process(shared_cluster.config_path, "--expire-uploads=500ms"):
        wait_until(lambda: not unfinished_uploads(mount), "the upload to expire", 60)
    assert error_code(bucket.complete_multipart_upload, **abandoned) == "NoSuchUpload"
    wait_until(lambda: used() <= before + 1, "the space to return", 60)
    assert bucket.listing() == ["acknowledged", "put"]
