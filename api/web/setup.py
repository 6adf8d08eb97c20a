"""The pages under /setup: those that show the site, those that change it, and those about people."""

from fastapi import APIRouter

from api.web import setup_changes, setup_pages, setup_people

router = APIRouter(
    routes=[route for module in (setup_pages, setup_changes, setup_people) for route in module.router.routes]
)
