"""PI feeds, against a stand-in on loopback that gives the replies which PI Web API documents. It is no real PI."""

import json
import threading
from datetime import datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest

from ingest.feeds import pi as pi_feed
from tests.books import DEPOT
from tests.ingest.feeds.sources import MARCH, counts, pull, readings, settings

TAGS = "tags = { LI1 = 'A level_mm', TI1 = 'A temperature_c', FQ1 = 'OUT total' }"
SHUTDOWN = {"Value": {"Name": "Shutdown", "Value": 254, "IsSystem": True}, "Good": False}


class StandIn(BaseHTTPRequestHandler):
    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        query = dict(parse_qsl(url.query))
        server.authorizations.add(self.headers["Authorization"])
        tag = query.get("path", "").removeprefix("\\\\ARCHIVE\\") or url.path.split("/")[3]
        status = server.statuses.pop() if server.statuses else 200 if tag in server.tags else 404
        if status != 200:
            document = {"Errors": ["Refused."]}
        elif url.path == "/piwebapi/points":
            document = {"WebId": tag, "EngineeringUnits": server.units.get(tag, ""), "Step": False}
        else:
            document = {"Items": self.recorded(tag, query)} | server.added.get(tag, {})
        body = json.dumps(document).encode()
        self.send_response(status)
        self.send_header("Location", "/piwebapi/elsewhere")
        self.end_headers()
        self.wfile.write(body[: server.most_bytes])

    def recorded(self, tag, query):
        start, end = (datetime.fromisoformat(query[name]) for name in ("startTime", "endTime"))
        stamped = sorted(
            (MARCH + timedelta(hours=hour), value) for hour, value in self.server.tags[tag].items()
        )
        chosen = [each for each in stamped if start <= each[0] <= end]
        if query.get("boundaryType") == "Outside":
            chosen = (
                [e for e in stamped if e[0] < start][-1:] + chosen + [e for e in stamped if e[0] > end][:1]
            )
        return [
            {"Timestamp": f"{time:%Y-%m-%dT%H:%M:%S.%f}0Z", "Good": True, "Questionable": False}
            | (value if isinstance(value, dict) else {"Value": value})
            # A reply is cut short without a word.
            for time, value in chosen[: min(int(query.get("maxCount", 1000)), 40)]
        ]

    def log_message(self, *_):
        pass


@pytest.fixture
def pi(depot):
    """A tank that falls 10 mm an hour, which is 8 t through the meter. Samples fall between the hours."""
    with HTTPServer(("127.0.0.1", 0), StandIn) as server:
        hours = [n / 4 - 0.125 for n in range(100)]
        server.tags = {
            "LI1": {hour: 5000 - 10 * hour for hour in hours},
            "TI1": {-3: 15, 30: 15},
            "FQ1": {hour: 100_000 + 8000 * hour for hour in hours},
        }
        server.units, server.added, server.statuses = {"LI1": "mm", "TI1": "°C", "FQ1": "kg"}, {}, []
        server.authorizations, server.most_bytes = set(), None
        url = f"http://127.0.0.1:{server.server_port}/piwebapi"
        server.settings = f"[feeds.pi]\nkind = 'pi'\nurl = '{url}'\nserver = 'ARCHIVE'\n{TAGS}\n"
        settings(depot, server.settings)
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def test_a_day_is_read_whole_through_silently_cut_pages_and_balances(depot, pi):
    assert counts(pull(depot, last=1)) == (50, 0, 0)
    site = depot.balance(1)["site"]
    assert (site["out_kg"], site["loss_kg"]) == (192_000, pytest.approx(0, abs=1))
    pi.tags["LI1"][4.875] += 2
    assert counts(pull(depot, last=1)) == (0, 1, 49)
    assert readings(depot, "tank_dip", "level_mm")[5] == 4951


def test_states_and_doubted_values_are_gaps_and_a_booked_one_is_a_proposed_void(depot, pi):
    pi.tags["LI1"] |= {2.875: SHUTDOWN, 5.875: {"Value": 1, "Questionable": True}}
    assert "Shutdown" in pull(depot, last=1)["gaps"][0]
    assert set(range(25)) - set(readings(depot, "tank_dip", "level_mm")) == {3, 6}
    pi.tags["FQ1"][8.875] = {"Value": 0, "Good": False}
    assert [row["ref"] for row in pull(depot, last=1)["proposed_voids"]] == ["OUT@2026-03-01T09:00:00Z"]


def test_a_history_that_stops_is_not_carried_on(depot, pi):
    pull(depot, last=2)
    assert max(readings(depot, "meter_total", "total")) == 24
    assert "gave no readings" in pull(depot, first=3)["warnings"][0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda pi: pi.tags.pop("TI1"), "404"),
        (
            lambda pi: pi.added.update(LI1={"WebException": {"StatusCode": 500, "Errors": ["lost"]}}),
            "broke off",
        ),
        (
            lambda pi: pi.tags["LI1"].update({4: {"Value": None, "Errors": [{"Message": ["lost"]}]}}),
            "partial",
        ),
        (lambda pi: pi.units.update(LI1="m"), "has LI1 in m, but the feed reads it in mm"),
    ],
)
def test_a_tag_that_fails_books_nothing_of_its_instrument_and_blocks_no_other(depot, pi, change, cause):
    change(pi)
    pulled = pull(depot, last=1, status=1)
    assert cause in pulled["failures"][0]
    assert (pulled["recorded"], readings(depot, "tank_dip", "level_mm")) == (25, {})


@pytest.mark.parametrize(("meter_unit", "total"), [("kg", 100_000_000), ("t", 100_000)])
def test_a_total_in_the_historians_unit_is_booked_in_the_meters(depot, pi, meter_unit, total):
    depot.apply(DEPOT.replace("[meters.OUT]", f"[meters.OUT]\nunit = '{meter_unit}'"), "2026-01-01")
    pi.units["FQ1"] = "t"
    pull(depot, last=1)
    assert readings(depot, "meter_total", "total")[0] == total


def test_a_busy_server_is_asked_again_but_a_cut_answer_or_a_redirect_fails(depot, pi, monkeypatch):
    monkeypatch.setattr(pi_feed, "_PAUSES_S", (0.01,))
    pi.statuses, pi.most_bytes = [429], 500
    assert "not whole JSON" in pull(depot, status=1)["failures"][0]
    pi.statuses = [302]
    assert "302" in pull(depot, status=1)["failures"][0]


def test_credentials_come_from_the_environment_and_need_tls_unless_waived(depot, pi, monkeypatch):
    settings(depot, f"{pi.settings}user = 'Aladdin'\npassword_env = 'PI_PASSWORD'")
    assert "PI_PASSWORD is not set" in pull(depot, status=1)["failures"][0]
    monkeypatch.setenv("PI_PASSWORD", "open sesame")
    assert "use https://" in pull(depot, status=1)["failures"][0]
    assert pi.authorizations == set()
    settings(depot, f"{pi.settings}user = 'Aladdin'\npassword_env = 'PI_PASSWORD'\nsecurity = 'none'")
    pull(depot, last=1)
    # The example of RFC 7617.
    assert pi.authorizations == {"Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="}
