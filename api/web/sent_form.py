"""A form whose controls are not known beforehand, read whole."""

from typing import Annotated, NamedTuple

from fastapi import Depends, Form, Request


class Sent(NamedTuple):
    """A form's texts by the name of their control, and its files with their names."""

    texts: dict[str, str]
    files: list[tuple[str, bytes]]


async def _sent(request: Request, csrf: Annotated[str, Form()] = "") -> Sent:
    # With one field declared, FastAPI parses the form itself, and closes its files however the request ends.
    sent = Sent({}, [])
    for name, value in (await request.form()).multi_items():
        if isinstance(value, str):
            sent.texts[name] = value
        elif value.filename:
            sent.files.append((value.filename, await value.read()))
    return sent


SentForm = Annotated[Sent, Depends(_sent)]
