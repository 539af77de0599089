"""The REST services on free loopback ports, in the test's own event loop."""

import asyncio
import json
import os
import socket
from contextlib import asynccontextmanager, suppress

import httpx

from tertia_lab.examples import pool_documents

SUBMIT_TOKEN = "submit-token-for-the-tests"
READ_TOKEN = "read-token-for-the-tests"


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def client_for(listener):
    url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    return httpx.AsyncClient(base_url=url, timeout=60, trust_env=False, verify=False)


@asynccontextmanager
async def running(run, settings_class, environment, **settings):
    """Run a service's `run` until the block ends, and yield a client for it."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        loaded = settings_class.from_environment(environment, http_fd=os.dup(listener.fileno()), **settings)
        task = asyncio.create_task(run(loaded))
        try:
            async with client_for(listener) as client:
                await client.get("/healthz")
                yield client
        finally:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task


async def eventually(look, timeout=60):
    """Wait until `await look()` is true, and return its value."""
    async with asyncio.timeout(timeout):
        while not (value := await look()):
            await asyncio.sleep(0.02)
    return value


def faulty_fields(response, status):
    """The fields that a problem document names."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    problem = response.json()
    assert problem["status"] == status
    assert problem["title"]
    assert problem["detail"]
    return [error["field"] for error in problem["errors"]]


def write_pool(folder, ids):
    """Example sites of the paper's kind, under the given ids."""
    folder.mkdir()
    for index, (site_id, site) in enumerate(zip(ids, pool_documents("paper", len(ids), 1), strict=True)):
        (folder / f"{index}.json").write_text(json.dumps(site | {"id": site_id}))
    return folder


def result_of(tso, **request):
    while (answer := tso.post("/v1/requests?wait=true", json=request)).status_code == 202:
        pass
    assert answer.status_code == 200, answer.text
    return answer.json()
