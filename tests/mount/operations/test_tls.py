"""TLS from a mount to both kinds of server."""

import dataclasses
import os
import socket
import ssl

import pytest
import trustme

from tests.faults.peers import Peer
from tests.harness import refusal


def test_a_cluster_with_tls_serves_only_those_who_trust_it(make_cluster, tmp_path):
    authority, own, trusted = trustme.CA(), tmp_path / "own.pem", tmp_path / "authority.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(own)
    authority.cert_pem.write_to_path(trusted)
    cluster = make_cluster(2, **{"tls.certificate": own, "tls.key": own, "tls.authority": trusted})
    config, data = cluster.config, os.urandom(9 << 20)
    here, there = cluster.mount(), cluster.mount()
    (here / "file").write_bytes(data)
    cluster.restart("metadata")
    assert (there / "file").read_bytes() == data

    context = ssl.create_default_context(cafile=trusted)
    for server in *config.metadata_servers, *config.file_servers:
        plain = socket.create_connection((server.address.host, server.address.port), 30)
        with context.wrap_socket(plain, server_hostname="127.0.0.1") as secured:
            assert secured.version() == "TLSv1.3"
    cluster.expect_log("the client does not")
    with pytest.raises(OSError):
        Peer.admitted(dataclasses.replace(config, tls=None))
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    distrusting = tmp_path / "pfs.toml"
    distrusting.touch(0o600)
    distrusting.write_text(cluster.config_path.read_text().replace(trusted.name, "other.pem"))
    mount = cluster.mount_point()
    assert "certificate verify failed" in refusal(
        "mount", distrusting, mount, "-o", f"log_file={tmp_path}/log"
    )
