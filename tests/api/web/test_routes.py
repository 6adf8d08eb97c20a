"""No page has its rights by default: each is listed with the role that it needs, and is tried by every role."""

import pkgutil
from importlib import import_module

from fastapi import APIRouter

from api import web
from tests.api.test_access import LEAST_ROLE, LEAST_ROLE_IN_SETUP

FOR_EVERY_ROLE = """
    / /search /measurements /measurements/{position} /movements /findings /findings/{id} /explain /glossary /feeds
    /statement /statement/months /flows /charts/{name}.svg /downloads/{name} /close /sales /trends /diagram
    /production /production/blends /production/loss-statement /scripts/{name}
    /plots/losses /plots/levels /plots/checks /plots/months
    /equipment /equipment/item /cargoes /cargoes/item /cargoes/certificate
    /audit /audit/pack /audit/checkpoint /audit/events/{position} /audit/difference /proofs/{position} /sources/{sha256}
"""
BEFORE_SIGNING_IN = {
    "GET /style.css",
    "GET /sign-in",
    "POST /sign-in",
    "GET /first-admin",
    "POST /first-admin",
}


def routes_of(routers):
    return {f"{method} {route.path}" for each in routers for route in each.routes for method in route.methods}


def test_every_route_of_the_pages_is_listed_and_among_those_tried():
    modules = [import_module(f"api.web.{each.name}") for each in pkgutil.iter_modules(web.__path__)]
    defined = routes_of(
        each for module in modules for each in vars(module).values() if isinstance(each, APIRouter)
    )
    tried = routes_of(module.router for module in web.PAGE_MODULES)
    listed = {f"GET {path}" for path in FOR_EVERY_ROLE.split()}
    listed |= {
        route for rules in (LEAST_ROLE, LEAST_ROLE_IN_SETUP) for routes in rules.values() for route in routes
    }
    assert defined - tried == BEFORE_SIGNING_IN
    assert tried == {route for route in listed if " /api/" not in route}
