"""Whether the ledger answers, found out in a bounded time however busy the server is."""

import asyncio
from concurrent.futures import Future, ThreadPoolExecutor

from starlette.responses import JSONResponse, Response

from api.http.problems import problem
from ledger.errors import RefusedError
from ledger.store.log import Store

WAIT_S = 2.0


class Readiness:
    """Asks the ledger on a thread of its own, one question at a time."""

    def __init__(self, log: Store) -> None:
        self._log = log
        self._thread = ThreadPoolExecutor(1, "gaugebook-readiness")
        self._asked: Future[bool] | None = None

    def _answers(self) -> bool:
        try:
            # Asking for the head would leave an empty database in a folder that has no book yet.
            if not self._log.exists():
                return False
            self._log.head()
        except RefusedError:
            return False
        return True

    async def response(self) -> Response:
        """Return 200 if the ledger answers within `WAIT_S`, and else 503."""
        if self._asked is None or self._asked.done():
            self._asked = self._thread.submit(self._answers)
        done, _ = await asyncio.wait([asyncio.wrap_future(self._asked)], timeout=WAIT_S)
        if done and done.pop().result():
            return JSONResponse({"status": "ready"})
        return problem(503, "The ledger does not answer.").response()
