"""What a route can ask to be given: the service, the snapshot at `as_of`, and a user who has a right."""

from typing import Annotated, Any

from fastapi import Depends, HTTPException, Query, Request

from api.access import Right, User
from api.http.problems import naming
from api.service import Service
from ledger.book import Snapshot


# Those that never wait are coroutines, which saves each request a hand-over to another thread.
async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


TheService = Annotated[Service, Depends(_service)]


def _snapshot(
    service: TheService,
    as_of: Annotated[
        str | None, Query(max_length=40, description="A ledger position, a time or a day.")
    ] = None,
) -> Snapshot:
    """Return the book as it stood at the request's `as_of`, or as it stands if that is blank."""
    with naming("as_of"):
        return service.book.as_of(as_of.strip() or None if as_of else None)


def _user_with_right(right: Right) -> Any:
    """Return a dependency that gives the request's user, or answers 403 if their role lacks the right."""

    async def user(request: Request) -> User:
        found: User = request.state.user
        if not found.may(right):
            raise HTTPException(403, f"The role {found.role} may not do this.")
        return found

    return Depends(user)


SnapshotAsOf = Annotated[Snapshot, Depends(_snapshot)]
Recorder = Annotated[User, _user_with_right("record")]
Accountant = Annotated[User, _user_with_right("account")]
Admin = Annotated[User, _user_with_right("administer")]
