"""The parts of the S3 protocol that need no cluster, and mistakes on the command line."""

import hmac
import random
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

from pfsfuse.client.metadata.permissions import User
from pfsfuse.servers.gateway.s3.__main__ import main
from pfsfuse.servers.gateway.s3.protocol import documents
from pfsfuse.servers.gateway.s3.protocol.aws_chunked import ChunkDecoder
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.protocol.signature import Signer
from tests.gateway.s3.harness import ME

# The worked example in AWS's documentation of signed chunks with a trailer.
SEED = "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e"
SIGNED_BODY = b"\r\n".join(
    [
        b"10000;chunk-signature=b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
        b"a" * 65536,
        b"400;chunk-signature=1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
        b"a" * 1024,
        b"0;chunk-signature=2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
        b"x-amz-checksum-crc32c:sOO8/Q==",
        b"x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435",
        b"\r\n",
    ]
)


def decode(body, step):
    scope, key = "20130524/us-east-1/s3/aws4_request", b"AWS4wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    decoder = ChunkDecoder(Signer(User(0, 0), key, "20130524T000000Z", scope, SEED))
    pieces = [piece for at in range(0, len(body), step) for piece in decoder.feed(body[at : at + step])]
    return b"".join(pieces), decoder.finish()


@pytest.mark.parametrize("step", [1, 7, 1000, 1 << 20])
def test_signed_chunks_decode_however_they_arrive(step):
    assert decode(SIGNED_BODY, step) == (b"a" * 66560, {"x-amz-checksum-crc32c": "sOO8/Q=="})


def test_a_changed_or_cut_body_is_refused():
    letters = [at for at, byte in enumerate(SIGNED_BODY) if chr(byte).isalnum()]
    for at in [*letters[:90], *random.Random(1).sample(letters, 50), *letters[-190:]]:
        with pytest.raises(S3Error):
            decode(SIGNED_BODY[:at] + b"j" + SIGNED_BODY[at + 1 :], 1 << 20)
    for length in 0, 50, 1000, SIGNED_BODY.index(b"400;"), SIGNED_BODY.index(b"x-amz-trailer"):
        with pytest.raises(S3Error):
            decode(SIGNED_BODY[:length], 1 << 20)


@pytest.mark.parametrize("body", [b"1" * 2000, b"0\r\n" + b"a:b\r\n" * 100, b"1\r\nab\r\n", b"-1\r\n"])
def test_bad_framing_is_refused_as_it_arrives(body):
    with pytest.raises(S3Error, match="bad aws-chunked"):
        ChunkDecoder(None).feed(body)


@pytest.mark.parametrize(
    "document",
    [
        b'<!DOCTYPE Delete [<!ENTITY a "text">]><Delete>&a;</Delete>',
        b"<Delete>" + b"<a/>" * 300_000 + b"</Delete>",
        b'<?xml version="1.0" encoding="no-such"?><Delete/>',
        b"<Other/>",
        b"<Delete>",
    ],
    ids=["entity", "many elements", "encoding", "root", "cut"],
)
def test_bad_xml_is_refused(document):
    with pytest.raises(S3Error) as raised:
        documents.parse(document, "Delete")
    assert raised.value.code == "MalformedXML"


def test_names_in_answers_stay_text():
    name = "</Key><b>&amp;]]>\r\n\té"
    assert ElementTree.fromstring(documents.render("Error", [("Key", name)])).findtext("Key") == name


KEY = "aws_access_key_id = id\naws_secret_access_key = hush\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no key"),
        (KEY, "expected [USER] sections"),
        (f"[{ME}]\nhush\n", "expected [USER] sections"),
        (f"[{ME}]\naws_access_key_id = id\n", "needs aws_access_key_id and aws_secret_access_key"),
        (f"[no-such-account]\n{KEY}", "no such user: no-such-account"),
        (f"[{ME}]\n{KEY}[other]\n{KEY}", "access key id of an earlier section"),
        (f"[{ME}]\n{KEY}", "missing.toml"),
    ],
)
def test_mistakes_get_one_line_without_the_secret(tmp_path, text, cause):
    (keys := tmp_path / "keys").write_text(text)
    result = CliRunner().invoke(main, [str(tmp_path / "missing.toml"), "--port=0", f"--keys={keys}"])
    assert (result.exit_code, result.output.count("\n")) == (1, 1), result.exception
    assert cause in result.output and "hush" not in result.output
