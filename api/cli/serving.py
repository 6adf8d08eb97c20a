"""Commands that run the service, and say who may use it."""

import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from api.cli.options import HERE, AsJson, Author, BookFolder, open_book
from api.cli.output import CHECK_FAILED, print_json, print_notes, print_table, print_text, print_warning
from api.cli.process import collect_in_short_pauses
from api.text.numbers import counted
from ledger.errors import NotFoundError, RefusedError

if TYPE_CHECKING:
    from api.service import Service

app = typer.Typer()
token = typer.Typer(help="Make, list and revoke the tokens that programs use.", no_args_is_help=True)
user = typer.Typer(help="Say which people may sign in to the pages.", no_args_is_help=True)
app.add_typer(token, name="token")
app.add_typer(user, name="user")

Role = Annotated[Literal["gauger", "accountant", "auditor", "admin"], typer.Option(help="What they may do.")]
Port = Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")]


def run_server(
    service: "Service",
    host: str,
    port: int,
    nightly: bool = True,
    verbose: bool = True,
    invite: bool = False,
    ahead: bool = True,
) -> None:
    """Serve until interrupted. The settings are checked and the port is bound first, so that either can be refused.

    Port 0 takes any free port. Unless `verbose`, only what went wrong is logged. With `invite`, a link is printed
    by which one visitor can become the first admin.
    """
    import secrets
    import socket

    import uvicorn

    from api.logs import log_as_json
    from api.nightly.settings import read_settings
    from api.server import create_app

    collect_in_short_pauses()
    read_settings(service.book.folder)
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        raise RefusedError(f"Cannot listen on {host}, port {port}: {error.strerror}.") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    log_as_json(verbose)
    address = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/"
    print(f"Gaugebook is at {address} until you press Ctrl-C.", flush=True)
    invitation = secrets.token_urlsafe(32) if invite else None
    if invitation:
        lacking = (
            "Nobody can sign in yet. To become the first admin"
            if service.access.has_book
            else f"There is no book in {service.book.folder.resolve()} yet. To start one, as its first admin"
        )
        print(f"{lacking}, open this link. It works once.\n{address}first-admin?key={invitation}", flush=True)
    config = uvicorn.Config(
        create_app(service, nightly, invitation, ahead),
        log_config=None,
        access_log=False,
        server_header=False,
    )
    with listener:
        uvicorn.Server(config).run([listener])


@app.command()
def serve(
    port: Port = 8000,
    host: Annotated[
        str, typer.Option(help="Anything but this machine's own address needs a TLS proxy.")
    ] = "127.0.0.1",
    nightly: Annotated[bool, typer.Option(help="Whether this server runs the nightly job.")] = True,
    ahead: Annotated[
        bool, typer.Option(help="Whether it works out the usual pages before they are asked for.")
    ] = True,
    book: BookFolder = HERE,
) -> None:
    """Serve the pages and the API, and run the nightly job. In an empty folder, a book is started from the pages."""
    from api.service import Service
    from ledger.book import Book

    try:
        opened = open_book(book)
    except NotFoundError:
        # A folder that is not there is more likely a slip than a new site.
        if not book.is_dir():
            raise
        opened = Book(book)
        opened.store.warn = print_warning
    with opened:
        service = Service(opened)
        has_people = service.access.has_book and service.access.listed("password")
        run_server(service, host, port, nightly, invite=not has_people, ahead=ahead)


@app.command()
def nightly(book: BookFolder = HERE, as_json: AsJson = False) -> None:
    """Do once what the nightly job does, for cron.

    The exit status is 1 if a step failed, or a message was not delivered.
    """
    from api.logs import log_as_json
    from api.nightly.job import run_nightly

    log_as_json()
    with open_book(book) as opened:
        outcome = run_nightly(opened, opened.store.clock())
    if as_json:
        print_json(
            asdict(outcome)
            | {
                "files": [each._asdict() for each in outcome.files],
                "reports": list(map(str, outcome.reports)),
            }
        )
    else:
        files, days = counted(len(outcome.files), "file"), counted(len(outcome.days), "day")
        print_text(f"Took {files}, ran {days}, and sent {counted(outcome.sent, 'message')}.")
        print_notes(
            f"{each.name} was refused; see refused/{each.kept_as}.report.txt in the inbox."
            for each in outcome.files
            if each.refusal
        )
        print_notes(note for each in outcome.files for note in each.notes)
        print_notes(
            f"The feed {each.feed} gave {counted(each.recorded, 'new measurement')}, and amended {each.amended:,}."
            for each in outcome.feeds
        )
        print_notes(f"Failed: {failure}" for failure in outcome.failures)
        if outcome.unsent:
            print_notes([f"Not delivered, and kept for the next pass: {counted(outcome.unsent, 'message')}."])
    raise typer.Exit(CHECK_FAILED if outcome.failures or outcome.unsent else 0)


@token.command("create")
def create_token(
    name: str, role: Role, book: BookFolder = HERE, author: Author = None, as_json: AsJson = False
) -> None:
    """Make a token. It is shown once, and only its hash is kept."""
    from api.access import Access

    with open_book(book) as opened:
        secret = Access(opened).create_token(name, role, author)
    return print_json({"token": secret}) if as_json else print(secret)


@user.command("set")
def set_user(
    name: str, role: Role, book: BookFolder = HERE, author: Author = None, as_json: AsJson = False
) -> None:
    """Add a person, or change their password and role. The password is asked for, or read from a pipe."""
    from api.access import Access

    with open_book(book) as opened:
        is_typed = sys.stdin.isatty()
        password = (
            typer.prompt("Password", hide_input=True, confirmation_prompt=True)
            if is_typed
            else sys.stdin.readline().rstrip("\r\n")
        )
        Access(opened).set_user(name, role, password, author)
    return (
        print_json({"name": name, "role": role}) if as_json else print_text(f"{name} may sign in as {role}.")
    )


def _add_list_and_revoke(group: typer.Typer, kind: Literal["token", "password"]) -> None:
    """Give `token` or `user` its commands `list` and `revoke`, which differ only in the kind of credential."""

    @group.command("list")
    def list_access(book: BookFolder = HERE, as_json: AsJson = False) -> None:
        """Show each name and role."""
        from api.access import Access

        with open_book(book) as opened:
            rows = Access(opened).listed(kind)
        return (
            print_json(rows)
            if as_json
            else print_table("Access", ["Name", "Role"], ([*row.values()] for row in rows))
        )

    @group.command()
    def revoke(name: str, book: BookFolder = HERE, author: Author = None, as_json: AsJson = False) -> None:
        """Take the access away, with effect from the next request."""
        from api.access import Access

        with open_book(book) as opened:
            Access(opened).revoke(kind, name, author)
        return print_json({"revoked": name}) if as_json else print_text(f"Revoked {name}.")


_add_list_and_revoke(token, "token")
_add_list_and_revoke(user, "password")
