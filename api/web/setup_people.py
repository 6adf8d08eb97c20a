"""The pages on which an admin says who may sign in, and on which anybody changes their own password."""

import secrets
import threading
from dataclasses import dataclass, field
from typing import Annotated, Literal

from fastapi import APIRouter, Form, HTTPException, Response

from api.access import RIGHTS, SHORTEST_PASSWORD, Grant, Role, check_name, password_hash
from api.http.dependencies import Admin
from api.http.problems import ProblemDetails, problem_of
from api.text.remedies import on_page
from api.web import setup_pages
from api.web.context import Page, see
from api.web.sent_form import Sent, SentForm
from api.web.setup_changes import keep_draft, kept_draft
from api.web.signing_in import address_of, signed_in
from ingest.site.entry_sheets import Uploads, listed_rows
from ledger.errors import ConflictError, Note, Problem, RefusedError, one_of

router = APIRouter()

Text = Annotated[str, Form()]
_HEADINGS = {"name": "name", "person": "name", "user": "name", "role": "role"}
# Each new password takes a moment to hash.
_MOST_AT_ONCE = 100


@dataclass
class _Draft:
    """The roles that people are to have, those that they had at the preview, and who gets a new password."""

    roles: dict[str, str]
    seen: dict[str, str | None]
    renewed: set[str]
    passwords: dict[str, str] | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


def _people_page(page: Page, refusal: ProblemDetails | None = None, **values: object) -> Response:
    access = page.service.access
    shown = {"people": access.listed("password"), "tokens": access.listed("token"), "roles": list(RIGHTS)}
    return setup_pages.show(
        page,
        "setup_people",
        setup_pages.today(page),
        None,
        refusal,
        **{"draft": None, "waiting": None, "notes": [], "secrets": {}, "credential": "password"}
        | shown
        | values,
    )


def _listed_people(page: Page, sent: Sent, notes: list[Note]) -> dict[str, str]:
    """Return the role of each person on a spreadsheet's first sheet, or of the one on the form."""
    if sent.files:
        grid = Uploads.of(sent.files[:1], page.snapshot.site_history.latest).every_grid[0]
        rows: list[tuple[int | None, dict[str, str]]] = list(listed_rows(grid, _HEADINGS, notes))
    else:
        rows = [(None, sent.texts)]
    if len(rows) > _MOST_AT_ONCE:
        raise RefusedError(f"Add at most {_MOST_AT_ONCE} people at a time.")
    roles: dict[str, str] = {}
    problems = []
    for row, cells in rows:
        name, role = cells.get("name", "").strip(), cells.get("role", "").strip().lower()
        try:
            check_name(name)
        except RefusedError as error:
            problems.append(Problem(error.summary, row=row, column="Name", value=name))
        if name in roles:
            problems.append(Problem("expected each person once", row=row, column="Name", value=name))
        if role not in RIGHTS:
            problems.append(
                Problem(f"expected a role; {one_of(role, RIGHTS)}", row=row, column="Role", value=role)
            )
        roles[name] = role
    if problems:
        raise RefusedError("Nobody was added or changed.", problems)
    return roles


@router.get("/setup/people")
def people(page: Page, _: Admin) -> Response:
    """Show who may sign in, and which programs have tokens."""
    return _people_page(page)


@router.post("/setup/people")
def preview(page: Page, user: Admin, sent: SentForm) -> Response:
    """Show who would be added or changed, and change nothing."""
    notes: list[Note] = []
    now = {each["name"]: each["role"] for each in page.service.access.listed("password")}
    try:
        listed = _listed_people(page, sent, notes)
        renewed = {name for name in listed if name not in now or sent.texts.get("renew")}
        roles = {name: role for name, role in listed.items() if name in renewed or role != now[name]}
        if user.name in roles:
            raise RefusedError(
                "Another admin must change your own access, so that the site is never left with none."
            )
        if not roles:
            raise RefusedError("That would change nothing.")
    except RefusedError as error:
        return _people_page(page, problem_of(error, on_page))
    draft = _Draft(roles, {name: now.get(name) for name in roles}, renewed)
    return _people_page(page, draft=draft, waiting=keep_draft(page, draft), notes=list(map(str, notes)))


@router.post("/setup/people/confirmation")
def confirm(page: Page, user: Admin, waiting: Text) -> Response:
    """Make the previewed changes, once, and show the new passwords. They are never written to the disk."""
    draft = kept_draft(page, _Draft, waiting)
    with draft.lock:
        if draft.passwords is None:
            passwords = {
                name: "-".join(secrets.token_hex(2) for _ in range(5)) for name in sorted(draft.renewed)
            }
            grants = [
                Grant(name, role, password_hash(passwords[name]) if name in passwords else None)
                for name, role in draft.roles.items()
            ]
            page.service.access.grant(grants, user.name, draft.seen)
            draft.passwords = passwords
    return _people_page(page, secrets=draft.passwords) if draft.passwords else see("/setup/people?recorded=1")


@router.post("/setup/tokens")
def create_token(page: Page, user: Admin, name: Text, role: Annotated[Role, Form()]) -> Response:
    """Make a program's token, and show it this once."""
    try:
        token = page.service.access.create_token(name.strip(), role, user.name)
    except RefusedError as error:
        return _people_page(page, problem_of(error, on_page))
    return _people_page(page, secrets={name: token}, credential="token")


@router.post("/setup/people/revocation")
def revoke(
    page: Page, user: Admin, name: Text, credential: Annotated[Literal["token", "password"], Form()]
) -> Response:
    """Take a person's or a program's access away."""
    if (credential, name) == ("password", user.name):
        raise ConflictError(
            "Another admin must take your own access away, so that the site is never left with none."
        )
    page.service.access.revoke(credential, name, user.name)
    return see("/setup/people?recorded=1")


def _password_page(page: Page, refusal: ProblemDetails | None = None) -> Response:
    return setup_pages.show(
        page, "setup_password", setup_pages.today(page), None, refusal, shortest=SHORTEST_PASSWORD
    )


@router.get("/setup/password")
def password_form(page: Page) -> Response:
    """Show the form for one's own password."""
    return _password_page(page)


@router.post("/setup/password")
def change_password(page: Page, present: Text = "", password: Text = "", again: Text = "") -> Response:
    """Change one's own password. That ends every other session of the person."""
    user, access, address = page.user, page.service.access, address_of(page.request)
    if not user.csrf:
        raise HTTPException(403, "A program has no password.")
    try:
        if password != again:
            raise RefusedError("The two new passwords differ.")
        secret_hash = password_hash(password)
        # Guesses here count against the same limit as at signing in.
        if not access.sign_in(user.name, present, address):
            raise RefusedError("That is not your present password.")
        access.grant([Grant(user.name, user.role, secret_hash)], user.name, {user.name: user.role})
    except RefusedError as error:
        return _password_page(page, problem_of(error, on_page))
    return signed_in(
        page.request, access.sign_in(user.name, password, address) or "", "/setup/password?recorded=1"
    )
