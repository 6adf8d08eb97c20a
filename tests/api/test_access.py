"""Who may do what, and what a stranger or another site's page can make the server do."""

import re
from datetime import timedelta

import pytest

from api.web import PAGE_MODULES
from tests.api.serving import PASSWORD, sign_in
from tests.api.web.test_setup import LEAST_ROLE as LEAST_ROLE_IN_SETUP

ROLES = ("auditor", "gauger", "accountant", "admin")
OPEN = {"GET /healthz", "GET /readyz"}
# The least role for each route that not every role may use. Any other route must be a GET.
LEAST_ROLE = {
    "auditor": ["POST /audit/verification", "POST /audit/replay", "POST /sign-out"],
    "gauger": [
        *("POST /api/v1/events", "POST /api/v1/files", "POST /api/v1/voids"),
        "POST /api/v1/imports/{number}/void",
        *("GET /upload", "POST /upload", "POST /upload/confirmation", "GET /enter", "POST /enter"),
        "POST /measurements/{position}/void",
        *(
            f"{method} {path}"
            for method in ("GET", "POST")
            for path in ("/enter/dips", "/movements/new", "/movements/{position}", "/movements/proposed/{id}")
        ),
    ],
    "accountant": [
        *("POST /api/v1/findings/{id}/answers", "POST /api/v1/runs", "POST /api/v1/reopenings"),
        *(
            "POST /api/v1/closes",
            "POST /api/v1/closes/approval",
            "POST /api/v1/adjustments/{position}/approval",
        ),
        *(
            "POST /findings",
            "POST /findings/{id}",
            "POST /runs",
            "POST /close",
            "POST /close/approval",
            "POST /close/reopening",
        ),
        "POST /adjustments/{position}/approval",
        *("POST /close/reopening/{position}/approval", "POST /close/back-dated/{position}/approval"),
        *("POST /api/v1/reopenings/approval", "POST /api/v1/back-dated/{position}/approval"),
    ],
    "admin": ["GET /api/v1/tokens", "DELETE /api/v1/tokens/{name}"],
}


def every_route(site):
    paths = site.app.openapi()["paths"]
    routes = [f"{method.upper()} {path}" for path in paths for method in paths[path]]
    for module in PAGE_MODULES:
        routes += [f"{method} {route.path}" for route in module.router.routes for method in route.methods]
    # Signing out ends the sessions that the other routes are tried with.
    return sorted(routes, key=lambda route: route == "POST /sign-out")


@pytest.mark.long
def test_every_route_with_every_role_and_with_none(site):
    least = {route: role for role, routes in LEAST_ROLE.items() for route in routes}
    least |= {route: role for role, routes in LEAST_ROLE_IN_SETUP.items() for route in routes}
    routes, stranger = every_route(site), site.client()
    machines = {role: site.client(role) for role in ROLES}
    people = {role: site.signed_in(role) for role in ROLES}
    before = site.service.book.store.head()
    assert least.keys() < set(routes)
    for route in routes:
        method, path = route.split()
        assert method == "GET" or route in least, f"{route} writes, so it needs a rule here"
        address, for_programs = re.sub(r"\{\w+\}", "1", path), path.startswith(("/api/", "/metrics"))
        refused = stranger.request(method, address)
        assert refused.status_code == (200 if route in OPEN else 401 if for_programs else 303), route
        for role in ROLES:
            allowed = ROLES.index(role) >= ROLES.index(least.get(route, "auditor"))
            person, csrf = people[role]
            if for_programs or route in OPEN:
                status = machines[role].request(method, address).status_code
                assert route in OPEN or person.request(method, address).status_code == 401, (
                    "a cookie opened the API"
                )
            else:
                status = person.request(
                    method, address, data={"csrf": csrf} if method == "POST" else None
                ).status_code
            assert (status == 403) != allowed, (route, role, status)
            assert status != 401, (route, role)
            assert status < 500, (route, role)
    assert site.service.book.store.head() == before


def test_secrets_are_stored_only_as_hashes_and_a_revoked_one_stops_working(site):
    token = site.desk.json("token", "create", "scale", "--role", "gauger")["token"]
    person, _ = site.signed_in("accountant")
    stored = (site.desk.book / "ledger.sqlite").read_bytes()
    for secret in (token, PASSWORD, person.cookies["gaugebook_session"]):
        assert secret.encode() not in stored
    headers = {"Authorization": f"Bearer {token}"}
    assert site.client().get("/api/v1/findings", headers=headers).status_code == 200
    assert (
        site.desk.run("token", "revoke", "scale").status
        == site.desk.run("user", "revoke", "accountant").status
        == 0
    )
    assert site.client().get("/api/v1/findings", headers=headers).status_code == 401
    assert person.get("/findings").status_code == 303


@pytest.mark.long
def test_sign_in_is_limited_after_five_failures_and_sessions_expire(site):
    person, _ = site.signed_in("accountant")
    client = site.client()
    assert [sign_in(client, "accountant", "wrong").status_code for _ in range(6)] == [401] * 5 + [429]
    assert sign_in(client, "accountant", PASSWORD).status_code == 429
    now = site.service.book.store.clock()
    site.service.access._clock = lambda: now + timedelta(hours=13)
    assert person.get("/findings").status_code == 303
    assert sign_in(client, "accountant", PASSWORD, then="//elsewhere.invalid").headers["location"] == "/"


def test_a_form_without_its_secret_is_refused(site):
    person, csrf = site.signed_in("gauger")
    before = site.service.book.store.head()
    entry = {"kind": "meter_ticket", "ticket": "1", "time": "2026-03-01 12:00", "meter": "IN", "mass_kg": "5"}
    assert person.post("/enter", data=entry).status_code == 403
    assert person.post("/enter", data=entry | {"csrf": "0" * 64}).status_code == 403
    assert site.client().post("/sign-in", data={"name": "gauger", "password": PASSWORD}).status_code == 403
    assert site.service.book.store.head() == before
    assert person.post("/enter", data=entry | {"csrf": csrf}).status_code == 303
    assert person.get("/").headers["content-security-policy"].startswith("default-src 'none'")


@pytest.mark.parametrize("declared", [True, False])
def test_a_body_beyond_the_limit_gets_413(site, declared):
    body = b" " * 70_000
    response = site.client("accountant").post(
        "/api/v1/runs",
        content=body if declared else iter([body]),
        headers={"Content-Type": "application/json"},
    )
    assert (response.status_code, response.headers["content-type"]) == (413, "application/problem+json")
