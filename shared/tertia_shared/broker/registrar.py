"""The service beside the broker that enrols agents, makes the streams, and cuts agents off."""

import asyncio
import json
import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing, suppress
from itertools import count
from pathlib import Path

import nats.errors

from tertia_shared.broker.authority import Authority
from tertia_shared.protocol import subjects
from tertia_shared.transport import flood, jetstream
from tertia_shared.transport.auth import permissions
from tertia_shared.transport.auth.enrolment import Application
from tertia_shared.transport.auth.keys import sealer
from tertia_shared.transport.auth.permissions import Permissions, Policy
from tertia_shared.transport.bus import Bus, BusError, Message, encode
from tertia_shared.transport.connect import Dialer, Endpoint, hang_up, stop_if_cancelled

log = logging.getLogger(__name__)

_BACKLOG = 20_000
"""Applications past this are dropped; their agents ask again."""
_BATCH = 200
_PATIENT_FAILURES = 20
_CALL_SECONDS = 3.0
_LOOK_SECONDS = 5.0
_FLOOD_NOTICES = subjects.to_agent(kind=flood.NOTICE)


async def announce_revocations(authority: Authority, endpoint: Endpoint) -> None:
    """Give the broker the account's present JWT. It then cuts off the revoked keys at once."""
    credentials = authority.user("system", permissions.SYSTEM, "system")
    client = await Dialer(endpoint, "the operator", credentials).dial()
    try:
        announced = None
        # A revocation that another process made meanwhile must not be undone by our older list.
        while (latest := authority.account_jwt()) != announced:
            answer = await client.request("$SYS.REQ.CLAIMS.UPDATE", latest.encode(), _CALL_SECONDS)
            if problem := json.loads(answer.data).get("error"):
                raise BusError(f"the broker at {endpoint} refused the revocations: {problem}")
            announced = latest
    except nats.errors.Error as error:
        raise BusError(f"the broker at {endpoint} did not confirm the revocations: {error}") from error
    finally:
        await hang_up(client)


async def _make_streams(authority: Authority, endpoint: Endpoint) -> None:
    client = await Dialer(
        endpoint, "the registrar", authority.user("streams", permissions.STREAM_MAKER)
    ).dial()
    try:
        for channel in (jetstream.REQUESTS, jetstream.RESULTS):
            await jetstream.create(client.jetstream(timeout=_CALL_SECONDS), channel)
    finally:
        await hang_up(client)


async def _provision(authority: Authority, endpoint: Endpoint) -> None:
    for failures in count():
        stop_if_cancelled()
        try:
            await announce_revocations(authority, endpoint)
            await _make_streams(authority, endpoint)
            return
        except (BusError, nats.errors.Error, OSError) as error:
            level = logging.WARNING if failures == _PATIENT_FAILURES else logging.DEBUG
            log.log(level, "the broker at %s is not ready: %s", endpoint, error)
            await asyncio.sleep(0.25)


async def _suspend_flooders(authority: Authority, endpoint: Endpoint, notices: asyncio.Queue[str]) -> None:
    """The coordinator can drop a flood only once it has read it, so the broker must stop it at its source."""
    is_unannounced = False
    while True:
        stop_if_cancelled()
        with suppress(TimeoutError):
            async with asyncio.timeout(_LOOK_SECONDS):
                agent_id = await notices.get()
            if authority.suspend(agent_id):
                log.warning("agent %r: floods the bus, and is suspended", agent_id)
            is_unannounced = True
        if authority.end_suspensions() or is_unannounced:
            try:
                await announce_revocations(authority, endpoint)
                is_unannounced = False
            except BusError as error:
                log.warning("%s; trying again", error)
                is_unannounced = True


async def _enrol(authority: Authority, policy: Policy, bus: Bus, waiting: asyncio.Queue[Application]) -> None:
    while True:
        stop_if_cancelled()
        batch = [await waiting.get()]
        batch += (waiting.get_nowait() for _ in range(min(waiting.qsize(), _BATCH)))
        for application, decision in zip(batch, authority.decide(batch, policy), strict=True):
            log.info("agent %r: %s", decision.id, decision.refusal or "enrolled")
            sealed = sealer(application.public_key).encrypt(encode(decision))
            await bus.publish(subjects.join_answer(application.public_key), sealed)


async def serve(folder: Path, endpoint: Endpoint, policy: Policy, on_ready: Callable[[], None]) -> None:
    """Run until cancelled."""
    waiting: asyncio.Queue[Application] = asyncio.Queue(_BACKLOG)
    notices: asyncio.Queue[str] = asyncio.Queue()

    def receive(message: Message) -> None:
        try:
            application = Application.received(message.data)
            sealer(application.public_key)
            waiting.put_nowait(application)
        except (ValueError, asyncio.QueueFull) as error:
            log.debug("dropped an application: %s", type(error).__name__)

    def note_flood(message: Message) -> None:
        notices.put_nowait(subjects.parse(message.subject).recipient)

    with closing(Authority(folder)) as authority:
        listener = authority.user("flood notices", Permissions(subscribe=(_FLOOD_NOTICES,)))
        dialer = Dialer(
            endpoint, "the registrar", authority.user("registrar", permissions.REGISTRAR, "lobby")
        )
        async with (
            await Bus.open(dialer) as bus,
            await Bus.open(Dialer(endpoint, "the registrar", listener)) as pool_bus,
        ):
            await pool_bus.subscribe(_FLOOD_NOTICES, note_flood)
            await bus.subscribe(subjects.JOIN, receive)
            await _provision(authority, endpoint)
            bus.on_reconnect(lambda: _provision(authority, endpoint))
            on_ready()
            await asyncio.gather(
                _enrol(authority, policy, bus, waiting), _suspend_flooders(authority, endpoint, notices)
            )


class Registrar:
    """`serve` in a thread, so that it costs no process and asks no event loop of its caller."""

    def __init__(self, folder: Path, endpoint: Endpoint, policy: Policy = permissions.pool_member) -> None:
        self._ready: Future[None] = Future()
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(
            serve(folder, endpoint, policy, lambda: self._ready.set_result(None))
        )
        self._thread = threading.Thread(target=self._run, name="registrar", daemon=True)
        self._thread.start()

    @property
    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def wait_until_ready(self, timeout: float | None) -> None:
        try:
            self._ready.result(timeout)
        except TimeoutError:
            raise BusError(f"the broker was not ready within {timeout:g} s") from None

    def stop(self) -> None:
        with suppress(RuntimeError):  # The loop has closed already.
            self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join(10)

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            try:
                runner.get_loop().run_until_complete(self._task)
            except asyncio.CancelledError:
                pass
            except Exception as error:
                if self._ready.done():
                    log.exception("the registrar failed")
                else:
                    self._ready.set_exception(error)
