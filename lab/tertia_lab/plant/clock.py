"""The pool's clock, as the TSO simulator shows and moves it."""

import logging
import os
from datetime import UTC, datetime

import httpx

log = logging.getLogger(__name__)


class RemoteClock:
    """Once it has learnt that the pool runs on the wall clock, it asks no more."""

    def __init__(self, tso_url: str) -> None:
        submit = os.environ.get("TERTIA_SUBMIT_TOKEN", "").strip()
        read = os.environ.get("TERTIA_READ_TOKEN", "").strip() or submit
        self._read, self._submit = ({"Authorization": f"Bearer {t}"} if t else {} for t in (read, submit))
        self._client = httpx.Client(base_url=tso_url, timeout=10, trust_env=False, verify=False)
        self._complaint = ""
        self.wall = False

    def minute(self) -> datetime | None:
        """The start of the running minute, or None while the simulator cannot tell."""
        now = datetime.now(UTC)
        if not self.wall:
            if (response := self._call("GET", headers=self._read)) is None:
                return None
            status = response.json()
            self.wall = status["wall"]
            now = now if self.wall else datetime.fromisoformat(status["now"])
        return now.replace(second=0, microsecond=0)

    def move(self, now: datetime) -> bool:
        """It is refused while a request waits for its result, and past the end of the pool's plan."""
        return self._call("PUT", headers=self._submit, json={"now": now.isoformat()}) is not None

    def _call(self, method: str, headers: dict[str, str], json: object = None) -> httpx.Response | None:
        try:
            response = self._client.request(method, "/v1/clock", headers=headers, json=json)
            if response.is_success:
                return response
            complaint = response.json()["detail"]
        except (ValueError, KeyError, httpx.HTTPError) as error:
            complaint = f"no answer from the TSO simulator: {error}"
        if complaint != self._complaint:
            self._complaint = complaint
            log.info("the clock waits: %s", complaint)
        return None
