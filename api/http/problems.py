"""Errors as problem+json (RFC 9457), each naming the field at fault."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from http import HTTPStatus

from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.responses import Response

from api.text.remedies import over_http
from ledger.errors import Problem, RefusedError
from ledger.remedies import Action, Remedy, Wording, with_remedies

MEDIA_TYPE = "application/problem+json"
_STATUS_OF = {"conflict": 409, "not-found": 404, "storage": 503, "too-many-attempts": 429}


class RemedyDetails(BaseModel):
    """A step that would get past a refusal. `action` is an option, or `run` for the command in `subject`."""

    action: Action
    purpose: str
    subject: str | None = None
    values: list[str] = []


class Fault(BaseModel):
    """A fault in a request, and where it is. `message` ends with the remedies in words."""

    message: str
    field: str | None = None
    row: int | None = None
    file: str | None = None
    value: str | None = None
    remedies: list[RemedyDetails] | None = None


class ProblemDetails(BaseModel):
    """The body of every answer that reports an error."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
    # The code of a refusal, which is also the `error` in a command's JSON.
    error: str | None = None
    errors: list[Fault] = []
    remedies: list[RemedyDetails] | None = None

    def response(self, headers: dict[str, str] | None = None) -> Response:
        """Return the problem+json answer, without the members that are null."""
        return Response(self.model_dump_json(exclude_none=True), self.status, headers, MEDIA_TYPE)


def problem(status: int, detail: str, errors: list[Fault] | None = None) -> ProblemDetails:
    """Return the details of an error, titled with the standard phrase for its HTTP status."""
    return ProblemDetails(
        title=HTTPStatus(status).phrase, status=status, detail=_encodable(detail), errors=errors or []
    )


def _encodable(text: str) -> str:
    """Return the text with "?" for any half of a surrogate pair, which JSON can hold and UTF-8 cannot."""
    return text.encode(errors="replace").decode()


def _remedy_details(remedies: Sequence[Remedy]) -> list[RemedyDetails] | None:
    return [
        RemedyDetails(
            action=remedy.action,
            purpose=_encodable(remedy.purpose),
            subject=remedy.subject and _encodable(remedy.subject),
            values=list(map(_encodable, remedy.values)),
        )
        for remedy in remedies
    ] or None


def problem_of(error: Exception, wording: Wording = over_http) -> ProblemDetails:
    """Return the details of any exception. An unexpected one is a 500 that reveals nothing of its cause.

    A page passes its own `wording`, so that the remedies name its controls.
    """
    if isinstance(error, RefusedError):
        faults = [
            Fault(
                message=_encodable(with_remedies(each.message, each.remedies, wording)),
                field=each.column and _encodable(each.column),
                row=each.row,
                file=each.file,
                value=each.value and _encodable(each.value),
                remedies=_remedy_details(each.remedies),
            )
            for each in error.problems
        ]
        summary = with_remedies(error.summary, error.remedies, wording)
        details = problem(_STATUS_OF.get(error.code, 422), summary, faults)
        return details.model_copy(update={"error": error.code, "remedies": _remedy_details(error.remedies)})
    if isinstance(error, RequestValidationError):
        faults = [
            Fault(message=each["msg"], field=_encodable(".".join(map(str, each["loc"][1:]))) or "body")
            for each in error.errors()
        ]
        return problem(422, "The request was refused.", faults)
    if isinstance(error, HTTPException):
        return problem(error.status_code, error.detail)
    return problem(500, "Something went wrong in Gaugebook. The server's log has the cause.")


@contextmanager
def naming(field: str) -> Iterator[None]:
    """Blame this field for any refusal in the block that lists no problem of its own."""
    try:
        yield
    except RefusedError as error:
        error.problems = error.problems or [Problem(error.summary, column=field, remedies=error.remedies)]
        raise
