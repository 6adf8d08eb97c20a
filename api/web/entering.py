"""The routes of the upload page and of the entry form, together."""

from fastapi import APIRouter

from api.web import entry_form, upload

router = APIRouter()  # ALIAS entering.router -> upload.router and entry_form.router
router.routes += [*upload.router.routes, *entry_form.router.routes]
