"""`python -m tertia_tso`: the TSO simulator's process. All its settings come from the environment."""

import asyncio
import sys
from contextlib import closing

from tertia_shared.transport.bus import Role, connect
from tertia_shared.web.server import listen, run_service, serve
from tertia_tso.api.app import create_api
from tertia_tso.gateway import Gateway
from tertia_tso.settings import DEFAULT_PORT, TsoSettings
from tertia_tso.simulator import Simulator
from tertia_tso.store import Store


async def run(settings: TsoSettings) -> None:
    with (
        listen(settings, DEFAULT_PORT) as listener,
        closing(Store(settings.state_dir / "tso.sqlite")) as store,
    ):
        async with await connect(settings, Role.TSO) as bus:
            simulator, stopping = Simulator(settings, store, bus), asyncio.Event()
            app = create_api(settings, simulator, stopping)
            folders = [Gateway(settings, simulator).run()] if settings.inbox_dir else []
            await serve(app, listener, simulator.run(), *folders, on_stop=stopping.set)


if __name__ == "__main__":
    sys.exit(run_service(lambda: run(TsoSettings.load())))
