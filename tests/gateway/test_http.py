"""The answers that every back end gives."""

import json
import random
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from urllib.parse import quote

import pytest

from tests.gateway.harness import Client, curl, read_to_end


@pytest.mark.parametrize("size", [0, 1, 4096, 4097, 122_880])
def test_put_replaces_the_whole_file(client, size):
    data = random.Random(size).randbytes(size)
    assert client.put("a/b/c", b"old" * 2000).status == 200
    assert client.put("a/b/c", data, content_type="multipart/form-data; boundary=x").status == 200
    assert client.get("a/b/c?ignored=1").body == data
    head = client.request("HEAD", "a/b/c")
    assert (head.status, head.headers["content-length"], head.body) == (200, str(size), b"")


def test_listing_is_in_byte_order_of_names(client):
    for path in ("d/b", "d/a.txt", "d/a/x", "d/Z", "d/%C3%A9", "d/.hidden"):
        client.put(path)
    assert client.get("d").body == client.get("d/").body == ".hidden\nZ\na/\na.txt\nb\né\n".encode()
    assert client.get().body == b"d/\n"


def test_listing_as_json(client):
    client.put("a%20b", b"abc")
    client.put("d/x")
    answer = client.get(accept="application/json, */*;q=0.1")
    assert (answer.headers["content-type"], answer.headers["vary"]) == ("application/json", "accept")
    assert json.loads(answer.body)["entries"] == [
        {"name": "a b", "href": "a%20b", "type": "file", "size": 3},
        {"name": "d", "href": "d/", "type": "directory", "size": None},
    ]
    for accept in ("*/*", "application/json;q=0", "text/plain, application/json;q=0.5"):
        assert client.get(accept=accept).body == b"a b\nd/\n"


def test_delete_removes_files_and_empty_directories(client):
    client.put("a/b/c")
    assert [client.delete(path).status for path in ("a/b/c", "a/b/", "a", "a")] == [200, 200, 200, 404]
    assert client.get().body == b""


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "missing", 404),
        ("GET", "missing/x", 404),
        ("DELETE", "d/missing", 404),
        ("GET", "d/f/", 409),
        ("GET", "d/f/x", 409),
        ("PUT", "d/f/x", 409),
        ("PUT", "d/f/x/y", 409),
        ("DELETE", "d/f/", 409),
        ("DELETE", "d/f/x", 409),
        ("DELETE", "d", 400),
        ("PUT", "d", 400),
        ("PUT", "new/", 400),
        ("PUT", "new//x", 400),
        ("PUT", "new/../x", 400),
        ("GET", "d/%2e%2E/d/f", 400),
        ("DELETE", "d/.", 400),
        ("GET", "d%2Ff", 400),
        ("PUT", "new/a%00b", 400),
        ("PUT", "new/a%0Aforged", 400),
        ("PUT", "new/a%0D%0AX-Forged:1", 400),
        ("PUT", "new/a%E2%80%A8b", 400),
        ("PUT", "new/%FF", 400),
        ("PUT", "new/100%", 400),
        pytest.param("PUT", "x/" * 3000 + "x", 400, id="long-path"),
        ("POST", "d/f", 405),
    ],
)
def test_refusal_is_one_line_and_changes_nothing(client, method, path, status):
    client.put("d/f", b"kept")
    answer = client.request(method, path, b"new")
    assert (answer.status, answer.body.count(b"\n")) == (status, 1)
    assert [client.get(path).body for path in ("", "d", "d/f")] == [b"d/\n", b"f\n", b"kept"]


def test_the_root(root):
    top = Client(root.port, "/")
    assert [top.get(path).status for path in ("ds3", "ds3/", "", "ds3x", "ds3/..")] == [
        200,
        200,
        404,
        404,
        400,
    ]
    assert top.put("ds3").status == top.delete("ds3/").status == 400


@pytest.mark.parametrize("name", ["héllo wörld", "日本語", "100%", "%41", "a+b?c#d", "...", 'a"b\\c'])
def test_unusual_names(client, name):
    assert client.put(quote(name), b"x").status == 200
    assert client.get(quote(name)).body == b"x"
    assert client.get().body == f"{name}\n".encode()


@pytest.mark.parametrize(
    ("header", "status", "content_range", "body"),
    [
        ("bytes=2-4", 206, "bytes 2-4/10", b"234"),
        ("bytes=7-", 206, "bytes 7-9/10", b"789"),
        ("bytes=8-99", 206, "bytes 8-9/10", b"89"),
        ("bytes=-2", 206, "bytes 8-9/10", b"89"),
        ("bytes=-99", 206, "bytes 0-9/10", b"0123456789"),
        ("bytes=10-", 416, "bytes */10", b"the range is outside the file\n"),
        ("bytes=-0", 416, "bytes */10", b"the range is outside the file\n"),
        ("bytes=4-2", 200, None, b"0123456789"),
        ("bytes=-", 200, None, b"0123456789"),
        ("bytes=0-1,4-5", 200, None, b"0123456789"),
    ],
)
def test_ranges(client, header, status, content_range, body):
    client.put("f", b"0123456789")
    answer = client.get("f", range=header)
    assert (answer.status, answer.headers["content-range"], answer.body) == (status, content_range, body)


def test_conditional_reads(client):
    old = client.put("f", b"old").headers["etag"]
    new = client.put("f", b"new").headers["etag"]
    assert old != new == client.get("f").headers["etag"]
    answer = client.get("f", if_none_match=f"{old}, W/{new}")
    assert (answer.status, answer.headers["etag"]) == (304, new)
    assert client.get("f", if_none_match=old).status == 200
    assert [client.get("f", if_match=tag).status for tag in (new, "*", old, f"W/{new}")] == [
        200,
        200,
        412,
        412,
    ]
    assert client.get("f", range="bytes=1-", if_range=new).body == b"ew"
    assert client.get("f", range="bytes=1-", if_range=old).body == b"new"


def test_conditional_changes(client):
    assert client.put("d/f", if_match="*").status == 412
    assert client.get().body == b""
    first = client.put("d/f", b"1", if_none_match="*").headers["etag"]
    assert client.put("d/f", b"2", if_none_match="*").status == 412
    assert client.put("d/f", b"3", content_range="bytes 0-0/1").status == 400
    second = client.put("d/f", b"4", if_match=first).headers["etag"]
    assert client.delete("d/f", if_match=first).status == 412
    assert client.get("d/f").body == b"4"
    assert client.delete("d/f", if_match=second).status == 200


def test_one_of_many_conditional_puts_wins(client):
    tag = client.put("f", b"start").headers["etag"]
    with ThreadPoolExecutor(8) as pool:
        statuses = list(pool.map(lambda n: client.put("f", b"%d" % n, if_match=tag).status, range(8)))
    assert sorted(statuses) == [200] + [412] * 7
    assert client.get("f").body == b"%d" % statuses.index(200)


def test_concurrent_requests_see_whole_versions(client):
    versions = [bytes([n]) * (20_000 * n) for n in range(1, 6)]

    def put_then_get(data):
        assert client.put("new/f", data).status == 200
        return client.get("new/f").body

    with ThreadPoolExecutor(5) as pool:
        assert set(pool.map(put_then_get, versions * 8)) <= set(versions)


@pytest.mark.parametrize(
    "rest", [b"Content-Length: 100\r\n\r\npartial", b"Transfer-Encoding: chunked\r\n\r\n7\r\npartial\r\n"]
)
def test_a_cut_off_request_changes_nothing(client, rest):
    client.put("f", b"kept")
    for method, path in (("PUT", "f"), ("PUT", "new/f"), ("DELETE", "f")):
        with client.begin(method, path, rest) as connection:
            assert client.get().body == b"f\n"
            connection.shutdown(socket.SHUT_WR)
            assert b" 200 " not in read_to_end(connection)
    assert (client.get().body, client.get("f").body) == (b"f\n", b"kept")


def test_a_refusal_reaches_a_client_that_is_still_sending(client):
    assert client.put("new/", bytes(20 << 20)).status == 400


def test_stored_files_are_inert(client):
    client.put("page.html", b"<script>alert(1)</script>", content_type="text/html")
    headers = client.get("page.html").headers
    assert headers["content-type"] == "application/octet-stream"
    assert headers["x-content-type-options"] == "nosniff"
    assert "sandbox" in headers["content-security-policy"]


def test_foreign_hosts_are_refused(client):
    for host in ("localhost", "LOCALHOST:80", "127.0.0.1:1", "[::1]:8080"):
        assert client.get(host=host).status == 200
    for host in ("example.test", "localhost.example.test", "127.0.0.1.example.test:80", "localhost:x", ""):
        assert client.put("f", host=host).status == 403
    assert client.get().body == b""


def test_curl_round_trip(client, tmp_path):
    data = random.Random(1).randbytes(100_000)
    (tmp_path / "c.bin").write_bytes(data)
    curl("-f", "-T", tmp_path / "c.bin", client.url("a/b/"))
    curl("-f", "-T", "-", client.url("a/piped"), data=data)
    curl("-f", "-X", "PUT", "-d", "x=1&y=2", client.url("a/förm"))
    assert curl(client.url("a/b/c.bin"), client.url("a/piped")) == data * 2
    assert curl(client.url("a/f%C3%B6rm")) == b"x=1&y=2"
    assert curl("-r", "10-19", client.url("a/piped")) == data[10:20]
    assert curl("--http2", "-w", "%{http_version}", client.url("a/piped")) == data + b"1.1"
    curl("-f", "-X", "DELETE", client.url("a/piped"))
    assert curl(client.url("a")) == "b/\nförm\n".encode()
    assert curl("--path-as-is", "-w", "%{http_code}", client.url("../../../x")).endswith(b"400")


def test_a_target_in_absolute_form_is_accepted_and_overrides_host(client):
    proxied = replace(client, prefix=client.url())
    assert proxied.put("f", b"data", host="elsewhere.test").status == 200
    assert client.get("f").body == proxied.get("f").body == b"data"
    foreign = replace(client, prefix=f"http://elsewhere.test{client.prefix}")
    assert foreign.get("f", host="localhost").status == 403


@pytest.mark.parametrize(
    ("path", "header", "status"),
    [("f", b"If-None-Match: *\r\n", b"412"), ("f/below", b"", b"409"), ("..", b"", b"400")],
)
def test_continue_is_sent_only_for_a_request_that_is_accepted(client, path, header, status):
    expecting = b"Expect: 100-continue\r\nContent-Length: 4\r\n\r\n"
    with client.begin("PUT", "f", expecting) as connection, connection.makefile("rb") as answer:
        assert answer.readline() + answer.readline() == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(b"data")
        assert answer.readline().split()[1] == b"200"
    with client.begin("PUT", path, header + expecting) as connection, connection.makefile("rb") as answer:
        assert answer.readline().split()[1] == status
        assert b"connection: close\r\n" in list(iter(answer.readline, b"\r\n"))
    assert client.get("f").body == b"data"
