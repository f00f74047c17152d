"""Completing a multipart upload: checking the named parts, and joining them into the object."""

import dataclasses
import errno
import itertools
import re
from urllib.parse import quote
from xml.etree.ElementTree import Element

from pfsfuse.client.cache.inode import Inode
from pfsfuse.servers.gateway.backends.staging import check_quotas
from pfsfuse.servers.gateway.s3.operations.common import (
    answer_when_done,
    bucket_of,
    checksum_fields,
    quoted,
    write_condition,
)
from pfsfuse.servers.gateway.s3.operations.writing import check_fits_key
from pfsfuse.servers.gateway.s3.protocol import checksums
from pfsfuse.servers.gateway.s3.protocol.body import sent_algorithm
from pfsfuse.servers.gateway.s3.protocol.checksums import CRCS, checksum_header
from pfsfuse.servers.gateway.s3.protocol.documents import Fields
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.protocol.request import Request
from pfsfuse.servers.gateway.s3.store import uploads
from pfsfuse.servers.gateway.s3.store.bucket import Bucket
from pfsfuse.servers.gateway.s3.store.copying import join_files
from pfsfuse.servers.gateway.s3.store.metadata import (
    EMPTY_MD5,
    PARTS,
    Digest,
    Parts,
    copied_metadata,
)
from pfsfuse.servers.gateway.s3.store.tree import Tree
from pfsfuse.servers.gateway.s3.store.uploads import MAX_PARTS, Part, Upload

MIN_PART_BYTES = 5 << 20  # but for the last


async def complete_multipart_upload(request: Request, tree: Tree) -> None:
    bucket = await bucket_of(request, tree)
    document = await request.read_document("CompleteMultipartUpload", checksum_is_of_body=False)
    named = _named_parts(document)

    async def complete() -> Fields:
        # A client that lost the answer asks again, and a gateway may have died before it removed the parts.
        digest = await _completed_digest(request, bucket, named)
        try:
            upload = await uploads.find_upload(bucket, request.key, request.query["uploadId"], to_write=True)
        except S3Error:
            if digest is None:
                raise
        else:
            digest = digest or await _join_parts(request, bucket, upload, named)
            await upload.remove()
        await tree.persist()
        return [
            ("Location", quote(f"/{bucket.name}/{request.key}")),
            ("Bucket", bucket.name),
            ("Key", request.key),
            ("ETag", quoted(digest.etag)),
            *checksum_fields(digest),
        ]

    await answer_when_done(request, "CompleteMultipartUploadResult", complete)


def _named_parts(document: Element) -> dict[int, Element]:
    """By part number, in order. A client that sent a part again may name it twice; the later one counts."""
    elements = document.findall("Part")
    texts = [element.findtext("PartNumber", "").strip() for element in elements]
    if not 0 < len(texts) <= MAX_PARTS or not all(re.fullmatch("[0-9]{1,5}", text) for text in texts):
        raise S3Error(
            "MalformedXML", f"an upload is completed with 1 to {MAX_PARTS} parts, each with a number"
        )
    numbers = list(map(int, texts))
    if any(earlier > later for earlier, later in itertools.pairwise(numbers)):
        raise S3Error("InvalidPartOrder", "the parts must be in ascending order of their numbers")
    return dict(zip(numbers, elements, strict=True))


def _etag_in(element: Element) -> str:
    return element.findtext("ETag", "").strip().strip('"')


async def _completed_digest(request: Request, bucket: Bucket, named: dict[int, Element]) -> Digest | None:
    """The object's digest, if this very completion made it."""
    inode, etags = await bucket.lookup(request.key), list(map(_etag_in, named.values()))
    if inode and all(re.fullmatch("[0-9a-f]{32}", etag) for etag in etags):
        digest = (await bucket.tree.describe(inode)).digest
        if (digest.upload, digest.etag) == (request.query["uploadId"], checksums.multipart_etag(etags)):
            return digest
    return None


async def _join_parts(request: Request, bucket: Bucket, upload: Upload, named: dict[int, Element]) -> Digest:
    core, condition = bucket.tree.core, write_condition(request)
    with bucket.tree.cluster.as_user(request.user) as own_tree:  # which lets go of the parts at its end
        files, parts = await _find_parts(dataclasses.replace(upload, tree=own_tree), named)
        digest, staged = await _stage_object(request, bucket, upload, files, parts)
    if staged:
        try:
            await bucket.link(request.key, staged, condition)
        except OSError as error:
            if not (error.errno == errno.EDQUOT and (await core.names.attributes(core.root)).quota):
                raise
            await upload.remove()  # a quota on the root counts the parts too, so they must make room first
            await bucket.link(request.key, staged, condition)
    return digest


async def _stage_object(
    request: Request, bucket: Bucket, upload: Upload, files: list[Inode], parts: list[Part]
) -> tuple[Digest, Inode | None]:
    """Returns the file that is to get the key. A marker has none, and is made here."""
    tree, key, condition = bucket.tree, request.key, write_condition(request)
    sizes, digest = [part.size for part in parts], _joined_digest(request, upload, parts)
    if request.headers.get("x-amz-mp-object-size") not in (None, str(sum(sizes))):
        raise S3Error("InvalidRequest", f"the parts have {sum(sizes)} bytes, not x-amz-mp-object-size")
    check_fits_key(key, sum(sizes))
    xattrs = copied_metadata(upload.xattrs)
    if key.endswith("/"):
        await bucket.put_marker(key, xattrs, condition)
        return Digest(EMPTY_MD5), None
    xattrs[PARTS] = Parts(sizes, [part.digest.checksum for part in parts] if digest.checksum else []).encode()
    place = await bucket.destination(key)
    await bucket.check_condition(place, condition)
    await check_quotas(tree.core, place, 0, sum(sizes))
    async with tree.stage(place) as staged:
        await join_files(tree, files, sizes, staged)
        await tree.seal(staged, digest, xattrs)
    return digest, staged.inode


async def _find_parts(upload: Upload, named: dict[int, Element]) -> tuple[list[Inode], list[Part]]:
    """The files stay as they are from here on, even if their parts are uploaded again or aborted."""
    files, parts = [], []
    for number, element in named.items():
        found = await upload.part(number)
        if found is None or found[1].digest.etag != _etag_in(element):
            raise S3Error("InvalidPart", f"part {number} was not uploaded, or has another ETag")
        file, part = found
        if part.digest.checksum and element.findtext(f"Checksum{part.digest.algorithm}") not in (
            None,
            part.digest.checksum,
        ):
            raise S3Error("InvalidPart", f"part {number} has another checksum")
        files.append(file)
        parts.append(part)
    if small := [part.number for part in parts[:-1] if part.size < MIN_PART_BYTES]:
        raise S3Error("EntityTooSmall", f"part {small[0]} is under 5 MiB, which only the last part may be")
    return files, parts


def _joined_digest(request: Request, upload: Upload, parts: list[Part]) -> Digest:
    """Also verifies the checksum of the whole object, if the request has one."""
    sent, record = sent_algorithm(request.headers), upload.record
    algorithm = record.algorithm or sent
    digest = Digest(
        checksums.multipart_etag([part.digest.etag for part in parts]), algorithm, upload=upload.id
    )
    if not algorithm:
        return digest
    if sent not in ("", algorithm) or any(part.digest.algorithm != algorithm for part in parts):
        raise S3Error(
            "InvalidRequest", "the upload, its parts and its completion need one checksum algorithm"
        )
    kind = request.headers.get("x-amz-checksum-type", record.checksum_type).upper()
    if record.checksum_type not in ("", kind):
        raise S3Error("BadDigest", f"this upload's checksum type is {record.checksum_type}")
    values = [part.digest.checksum for part in parts]
    if algorithm == "CRC64NVME" or (algorithm in CRCS and kind == "FULL_OBJECT"):
        digest.checksum = checksums.full_object_crc(algorithm, values, [part.size for part in parts])
    else:
        digest.checksum = checksums.composite_checksum(algorithm, values)
    if sent and request.headers.get(checksum_header(sent)) not in (
        digest.checksum,
        digest.checksum.partition("-")[0],
    ):
        raise S3Error("BadDigest", f"the parts do not match the object's {algorithm} checksum")
    return digest
