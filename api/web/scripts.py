"""The pages' scripts: our own, and the one in the plotting library's wheel."""

import gzip
import hashlib
from functools import cache
from importlib.resources import files
from typing import Literal

from fastapi import APIRouter, Request, Response

from api.reports.html import TEMPLATES

router = APIRouter()


@cache
def _script(name: str) -> tuple[bytes, str]:
    """Return a script compressed, and a tag that changes with it."""
    folder = files("plotly") / "package_data" if name == "plotly.min.js" else TEMPLATES / "scripts"
    content = (folder / name).read_bytes()
    return gzip.compress(content, 3), f'W/"{hashlib.sha256(content).hexdigest()[:16]}"'


@router.get("/scripts/{name}")
def script(request: Request, name: Literal["pages.js", "plotly.min.js"]) -> Response:
    """Return a script. A browser keeps it, and only asks whether it has changed, since the library's is 5 MB."""
    content, tag = _script(name)
    headers = {"Cache-Control": "private, no-cache", "ETag": tag, "Vary": "Accept-Encoding"}
    if request.headers.get("If-None-Match") == tag:
        return Response(status_code=304, headers=headers)
    if "gzip" in request.headers.get("Accept-Encoding", ""):
        return Response(content, media_type="text/javascript", headers=headers | {"Content-Encoding": "gzip"})
    return Response(gzip.decompress(content), media_type="text/javascript", headers=headers)
