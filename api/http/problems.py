"""Errors as problem+json (RFC 9457), each naming the field at fault."""

from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus

from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.responses import Response

from ledger.errors import Problem, RefusedError

MEDIA_TYPE = "application/problem+json"
_STATUS_OF = {"conflict": 409, "not-found": 404, "storage": 503, "too-many-attempts": 429}


class Fault(BaseModel):
    message: str
    field: str | None = None
    row: int | None = None
    file: str | None = None
    value: str | None = None


class ProblemDetails(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str
    # Of a refusal, the `error` that a command's JSON gives.
    error: str | None = None
    errors: list[Fault] = []

    def response(self, headers: dict[str, str] | None = None) -> Response:
        return Response(self.model_dump_json(exclude_none=True), self.status, headers, MEDIA_TYPE)


def problem(status: int, detail: str, errors: list[Fault] | None = None) -> ProblemDetails:
    return ProblemDetails(
        title=HTTPStatus(status).phrase, status=status, detail=_encodable(detail), errors=errors or []
    )


def _encodable(text: str) -> str:
    """JSON may hold half a surrogate pair, which UTF-8 cannot."""
    return text.encode(errors="replace").decode()


def problem_of(error: Exception) -> ProblemDetails:
    if isinstance(error, RefusedError):
        faults = [
            Fault(
                message=_encodable(each.message),
                field=each.column and _encodable(each.column),
                row=each.row,
                file=each.file,
                value=each.value and _encodable(each.value),
            )
            for each in error.problems
        ]
        details = problem(_STATUS_OF.get(error.code, 422), error.summary, faults)
        return details.model_copy(update={"error": error.code})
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
    """A refusal that names no field gets this one."""
    try:
        yield
    except RefusedError as error:
        error.problems = error.problems or [Problem(error.summary, column=field)]
        raise
