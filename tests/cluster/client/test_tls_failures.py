"""Each way in which TLS fails names its cause and the key to change, on both sides."""

import dataclasses
from datetime import UTC, datetime

import pytest
import trio
import trustme

from pfsfuse.config import TlsConfig
from pfsfuse.rpc import handshake
from pfsfuse.rpc.listener import Listener
from pfsfuse.rpc.message_sets import DATA
from tests.cluster.fileserver_rig import Server

PAST = {"not_before": datetime(2020, 1, 1, tzinfo=UTC), "not_after": datetime(2021, 1, 1, tzinfo=UTC)}
CAUSES = {
    "wrong name": "not for the name 127.0.0.1.*address.*tls.certificate",
    "expired": "has expired.*tls.certificate",
    "unknown authority": "unknown authority.*tls.authority",
    "plain client": "server uses TLS and the client does not.*tls.authority",
    "plain server": "client uses TLS and the server does not.*tls.certificate",
}


@pytest.mark.parametrize("fault", CAUSES)
async def test_the_cause_is_named(fault, tmp_path, caplog):
    authority, own, trusted = trustme.CA(), tmp_path / "own.pem", tmp_path / "authority.pem"
    name = "other.example" if fault == "wrong name" else "127.0.0.1"
    certificate = authority.issue_cert(name, **(PAST if fault == "expired" else {}))
    certificate.private_key_and_cert_chain_pem.write_to_path(own)
    (trustme.CA() if fault == "unknown authority" else authority).cert_pem.write_to_path(trusted)
    plain = Server(tmp_path).config
    secured, [server] = dataclasses.replace(plain, tls=TlsConfig(own, own, trusted)), plain.file_servers
    async with trio.open_nursery() as nursery:
        nursery.start_soon(Listener(plain if fault == "plain server" else secured, server, DATA).serve, None)
        with pytest.raises(handshake.Refused, match=CAUSES[fault]):
            await handshake.dial(
                plain if fault == "plain client" else secured, server.name, server.address, DATA
            )
        with trio.fail_after(10):
            while "tls." not in caplog.text:
                await trio.sleep(0.01)
        nursery.cancel_scope.cancel()
