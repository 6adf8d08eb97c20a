"""A real server on loopback, in a thread, with a token and a user for each role."""

import re
import socket
import threading
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime

import httpx
import uvicorn

from api.access import RIGHTS
from api.server import create_app
from api.service import Service
from ledger.book import Book

PASSWORD = "a long enough password"
MORNING = datetime(2026, 3, 7, 8, tzinfo=UTC)


class Running:
    def __init__(self, desk, service, app, url, stack):
        self.desk, self.service, self.app, self.url, self._stack = desk, service, app, url, stack
        self.tokens = {role: service.access.create_token(role, role) for role in RIGHTS}

    def client(self, role=None):
        headers = {"Authorization": f"Bearer {self.tokens[role]}"} if role else {}
        return self._stack.enter_context(
            httpx.Client(base_url=self.url, headers=headers, timeout=60, trust_env=False, verify=False)
        )

    def signed_in(self, role):
        """A client with a session, and the secret that its forms must carry."""
        self.service.access.set_user(role, role, PASSWORD)
        client = self.client()
        assert sign_in(client, role, PASSWORD).status_code == 303
        return client, csrf_of(client.get("/findings"))


def csrf_of(response):
    return re.search(r'name="csrf" value="(\w+)"', response.text)[1]


def sign_in(client, name, password, then="/"):
    form = {"name": name, "password": password, "then": then, "csrf": csrf_of(client.get("/sign-in"))}
    return client.post("/sign-in", data=form)


@contextmanager
def serving(desk, nightly=False, ahead=False):
    with Book.open(desk.book) as book, socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        service = Service(book, lambda: MORNING)
        app, url = create_app(service, nightly, ahead=ahead), f"http://127.0.0.1:{listener.getsockname()[1]}"
        server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws="none"))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            with ExitStack() as stack:
                yield Running(desk, service, app, url, stack)
        finally:
            server.should_exit = True
            thread.join()
