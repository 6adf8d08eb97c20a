"""The pages, under one router. They are rendered on the server, and load nothing from the internet."""

from fastapi import APIRouter, Depends

from api.web import (
    auditing,
    closing,
    dip_sheet,
    entry_form,
    equipment,
    explain,
    feeds,
    findings,
    glossary,
    movement_log,
    plots,
    production,
    sales,
    scripts,
    search,
    setup,
    signing_in,
    statement,
    today,
    upload,
)
from api.web.context import check_form

# Each has a `router` of pages for signed-in users. To add a page's module, list it here.
PAGE_MODULES = (
    signing_in,
    today,
    statement,
    production,
    explain,
    findings,
    equipment,
    upload,
    entry_form,
    dip_sheet,
    closing,
    auditing,
    movement_log,
    search,
    sales,
    plots,
    scripts,
    setup,
    feeds,
    glossary,
)

router = APIRouter()
router.include_router(signing_in.open_router)
for module in PAGE_MODULES:
    router.include_router(module.router, dependencies=[Depends(check_form)])
