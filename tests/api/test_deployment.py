"""The manual's systemd unit and nginx server, and PgBouncer, each with the real program where it is installed."""

import re
import shutil
import socket
import ssl
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from benchmarks.scratch import _server_account, postgres_server
from ingest.records import record_entries
from ledger.book import Book
from tests.api.serving import PASSWORD, sign_in
from tests.reconcile.depots import trade

pytestmark = pytest.mark.long
MANUAL = (Path(__file__).parents[2] / "docs" / "operator.md").read_text(encoding="utf-8")


def program(name):
    return (
        shutil.which(name) or shutil.which(name, path="/usr/sbin") or pytest.skip(f"{name} is not installed")
    )


def block(language):
    return re.search(rf"```{language}\n(.*?)```", MANUAL, re.DOTALL)[1]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


@contextmanager
def listening(command, port, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            for _ in range(200):
                with socket.socket() as probe:
                    if not probe.connect_ex(("127.0.0.1", port)):
                        break
                assert process.poll() is None
                time.sleep(0.05)
            yield
        finally:
            process.terminate()


def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    (unit := tmp_path / "gaugebook.service").write_text(
        block("ini").replace("/opt/gaugebook/bin/gaugebook", sys.executable)
    )
    done = subprocess.run([program("systemd-analyze"), "verify", unit], capture_output=True, text=True)
    assert (done.returncode, "gaugebook.service" in done.stderr) == (0, False), done.stderr


def test_behind_nginx_a_person_signs_in_and_a_large_file_arrives(site, tmp_path):
    nginx, port, certificate, key = program("nginx"), free_port(), tmp_path / "tls.pem", tmp_path / "tls.key"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=books -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([program("openssl"), *request.split(), "-keyout", key, "-out", certificate], check=True)
    server = block("nginx")
    for theirs, ours in {
        "listen 443": f"listen 127.0.0.1:{port}",
        "/etc/ssl/gaugebook.pem": certificate,
        "/etc/ssl/private/gaugebook.key": key,
        "http://127.0.0.1:8000": site.url,
    }.items():
        assert theirs in server
        server = server.replace(theirs, str(ours))
    scratch = "".join(
        f"{each}_temp_path {each};" for each in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (config := tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {scratch} {server} }}"
    )
    site.service.access.set_user("gauger", "gauger", PASSWORD)
    trusted = ssl.create_default_context(cafile=certificate)
    with (
        listening([nginx, "-p", tmp_path, "-c", config, "-e", "stderr"], port),
        httpx.Client(
            base_url=f"https://127.0.0.1:{port}", verify=trusted, trust_env=False, timeout=60
        ) as client,
    ):
        assert client.head("/readyz").status_code == 200
        assert "Secure" in sign_in(client, "gauger", PASSWORD).headers["set-cookie"]
        assert client.get("/findings").status_code == 200
        # More than the 1 MiB that nginx allows by default.
        rows = "".join(f"{n},2026-03-01 12:00,IN,{n + 1}\n" for n in range(40_000))
        token = {"Authorization": f"Bearer {site.tokens['gauger']}"}
        sent = client.post(
            "/api/v1/files?name=a.csv", content="ticket,time,meter,mass_kg\n" + rows, headers=token
        )
    assert sent.json()["recorded"] == 40_000


def test_a_book_is_kept_through_pgbouncer_in_transaction_mode(desk, monkeypatch):
    pgbouncer, port = program("pgbouncer"), free_port()
    with postgres_server() as server:
        folder = Path(server.socket_folder)
        server.execute("CREATE DATABASE books")
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\nbooks = host={folder} user=postgres\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
            f"listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\n"
            "default_pool_size = 3\nserver_round_robin = 1\n"
        )
        monkeypatch.setenv("GAUGEBOOK_DATABASE_URL", f"postgresql://postgres@127.0.0.1:{port}/books")

        def post(client):
            ticket = {"kind": "meter_ticket", "time": "2026-03-09 12:00", "meter": "IN", "mass_kg": 1}
            with Book.open(desk.book) as book:
                receipts = [
                    record_entries(book, [ticket | {"ticket": f"{client}-{n}"}], "gate") for n in range(10)
                ]
            return sum(each.recorded for each in receipts)

        with listening([pgbouncer, "-q", "pgbouncer.ini"], port, cwd=folder, **_server_account()):
            trade(desk, 4, lost_kg={3: 30_000})
            assert [each["scope"] for each in desk.findings(1, 4) if each["severity"] == "alarm"] == [
                "tank:A"
            ]
            with ThreadPoolExecutor(6) as pool:
                assert sum(pool.map(post, range(6))) == 60
            assert desk.json("verify")["ok"]
            assert desk.json("backup", desk.folder / "copy.sqlite")["ok"]
