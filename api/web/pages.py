"""Every page, under one router."""

from fastapi import APIRouter, Depends

from api.web import auditing, books, closing, entering, equipment, findings, signing_in
from api.web.context import check_form

router = APIRouter()
router.include_router(signing_in.open_router)
for module in (signing_in, books, findings, equipment, entering, closing, auditing):
    router.include_router(module.router, dependencies=[Depends(check_form)])
