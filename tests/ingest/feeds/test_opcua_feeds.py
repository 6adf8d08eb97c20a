"""OPC UA feeds, against real servers on loopback: asyncua's, and in the long tests node-opcua's."""

import asyncio
import json
import shutil
import socket
import subprocess
import threading
from datetime import timedelta
from pathlib import Path

import pytest
from asyncua import Server, ua
from asyncua.crypto import cert_gen
from asyncua.server.history import HistoryDict
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from tests.ingest.feeds.sources import MARCH, counts, pull, readings, settings

TAGS = {"ns=2;s=Level": "A level_mm", "ns=2;s=Temp": "A temperature_c", "ns=2;s=Total": "OUT total"}
# For a day the tank falls 10 mm an hour, which is 8 t through the meter. Then it rests, and nothing is recorded.
HOURS = [n / 60 for n in range(24 * 60 + 1)]
HISTORY = {
    "Level": [(hour, 5000 - 10 * hour) for hour in HOURS],
    "Temp": [(-100, 15)],
    "Total": [(hour, 8000 * hour) for hour in HOURS],
}


def feed(url, more="security = 'none'", tags=TAGS):
    listed = "\n".join(f"'{node}' = '{reading}'" for node, reading in tags.items())
    return f"[feeds.gauges]\nkind = 'opcua'\nurl = '{url}'\n{more}\n[feeds.gauges.tags]\n{listed}"


def secured(keys, server="server"):
    files = {"certificate": "client.pem", "private_key": "client.key", "server_certificate": f"{server}.pem"}
    return "\n".join(f"{key} = '{keys / name}'" for key, name in files.items())


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("server", "client", "stranger"):
        key, names = cert_gen.generate_private_key(), [x509.UniformResourceIdentifier(f"urn:{name}")]
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
        certificate = cert_gen.generate_self_signed_app_certificate(key, name, {}, names, uses)
        (folder / f"{name}.pem").write_bytes(certificate.public_bytes(Encoding.PEM))
        (folder / f"{name}.key").write_bytes(cert_gen.dump_private_key_as_pem(key))
    return folder


class Historian:
    """asyncua's server, in a thread. It gives 500 values at a time."""

    def __init__(self):
        self.url, self.loop = f"opc.tcp://127.0.0.1:{free_port()}", asyncio.new_event_loop()
        self.storage = HistoryDict(500)

    def do(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result()

    async def start(self, keys):
        self.server = server = Server()
        server.iserver.history_manager.set_storage(self.storage)
        await server.init()
        server.set_endpoint(self.url)
        await server.set_application_uri("urn:server")
        policies = ua.SecurityPolicyType
        server.set_security_policy([policies.NoSecurity, policies.Basic256Sha256_SignAndEncrypt])
        await server.load_certificate(keys / "server.pem")
        await server.load_private_key(keys / "server.key", format="pem")
        await server.register_namespace("urn:depot")
        await server.start()

    async def add(self, name, samples, live=None):
        """Add a node with samples of (hour, value, status?). It now has the last value, unless `live` is another."""
        now = float(samples[-1][1] if live is None else live)
        node = await self.server.nodes.objects.add_variable(f"ns=2;s={name}", name, now)
        await self.storage.new_historized_node(node.nodeid, None)
        for hour, value, *status in samples:
            at = MARCH + timedelta(hours=hour)
            data = ua.DataValue(ua.Variant(float(value)), ua.StatusCode(*status), SourceTimestamp=at)
            await self.storage.save_node_value(node.nodeid, data)


@pytest.fixture(scope="module")
def historian(keys):
    running = Historian()
    thread = threading.Thread(target=running.loop.run_forever)
    thread.start()
    try:
        running.do(running.start(keys))
        for name, samples in HISTORY.items():
            running.do(running.add(name, samples))
        yield running
        running.do(running.server.stop())
    finally:
        running.loop.call_soon_threadsafe(running.loop.stop)
        thread.join()
        running.loop.close()


def assert_both_days_balance(desk):
    assert counts(pull(desk, last=2)) == (98, 0, 0)
    for day, out_kg in ((1, 192_000), (2, 0)):
        site = desk.balance(day)["site"]
        assert (site["out_kg"], site["loss_kg"]) == (out_kg, pytest.approx(0, abs=1))
    assert counts(pull(desk, first=2, last=2)) == (0, 0, 50)


@pytest.mark.long
def test_a_day_of_flow_and_a_day_at_rest_balance_over_an_encrypted_link(depot, historian, keys):
    settings(depot, feed(historian.url, secured(keys)))
    assert_both_days_balance(depot)


def test_the_default_is_secure_and_another_servers_certificate_is_refused(depot, historian, keys):
    settings(depot, feed(historian.url, ""))
    assert 'security = "none"' in pull(depot, status=1)["failures"][0]
    settings(depot, feed(historian.url, secured(keys, "stranger") + "\ntimeout = '1 s'"))
    pulled = pull(depot, status=1)
    assert "server_certificate" in pulled["failures"][0]
    assert pulled["recorded"] == 0


def test_bad_and_uncertain_values_and_a_stopped_historian_are_gaps(depot, historian):
    codes = ua.StatusCodes
    samples = [
        (0, 0),
        (1, 10),
        (2, 0, codes.BadSensorFailure),
        (3, 30, codes.UncertainLastUsableValue),
        (4, 40),
    ]
    historian.do(historian.add("Stopped", samples, live=900))
    settings(depot, feed(historian.url, tags={"ns=2;s=Stopped": "OUT total"}))
    assert "BadSensorFailure" in pull(depot)["gaps"][0]
    assert readings(depot, "meter_total", "total") == {0: 0, 1: 10, 4: 40}


def test_a_mistyped_node_fails_its_own_instrument_and_a_server_that_is_down_the_feed(depot, historian):
    settings(depot, feed(historian.url, tags=TAGS | {"ns=2;s=Totl": "IN total"}))
    pulled = pull(depot, last=1, status=1)
    assert "BadNodeIdUnknown" in pulled["failures"][0]
    assert pulled["recorded"] == 50
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        settings(depot, feed(f"opc.tcp://127.0.0.1:{held.getsockname()[1]}"))
        assert "cannot connect" in pull(depot, status=1)["failures"][0]


@pytest.mark.long
def test_node_opcua_gives_the_same_books(depot, keys, tmp_path):
    if not shutil.which("npm"):
        pytest.skip("node-opcua needs npm")
    folder = Path(shutil.copytree(Path(__file__).with_name("node_opcua"), tmp_path / "node"))
    subprocess.run(["npm", "install", "--ignore-scripts", "--no-audit", "--no-fund"], cwd=folder, check=True)
    (folder / "history.json").write_text(json.dumps(HISTORY))
    port = free_port()
    command = ["node", "server.mjs", str(port), str(keys)]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert "ready\n" in server.stdout
            settings(depot, feed(f"opc.tcp://127.0.0.1:{port}", secured(keys)))
            assert_both_days_balance(depot)
        finally:
            server.kill()
