"""A real nats-server as a child process."""

import json
import socket
import subprocess
import sysconfig
import time
from pathlib import Path
from typing import Self

from tertia_shared.settings import Settings
from tertia_shared.subjects import Role


class Broker:
    """`with Broker(folder) as broker:` runs nats-server on a free loopback port."""

    def __init__(self, state_dir: Path, *, port: int = 0) -> None:
        self.state_dir = state_dir
        self.port = port
        self.process: subprocess.Popen[bytes] | None = None

    @property
    def url(self) -> str:
        return f"nats://127.0.0.1:{self.port}"

    def environment(self, role: Role) -> dict[str, str]:
        """The variables that a process in this role needs to connect."""
        return {"TERTIA_NATS_URL": self.url}

    def settings(self, role: Role, state_dir: Path | None = None) -> Settings:
        return Settings.from_environment(self.environment(role), state_dir=state_dir or self.state_dir / role)

    def start(self) -> None:
        self.state_dir.mkdir(parents=True, exist_ok=True)
        if not self.port:
            with socket.create_server(("127.0.0.1", 0)) as probe:
                self.port = probe.getsockname()[1]
        config = self.state_dir / "nats.conf"
        store = {"store_dir": str(self.state_dir), "sync_interval": "always"}
        config.write_text(
            json.dumps({"listen": f"127.0.0.1:{self.port}", "max_payload": 8 << 20, "jetstream": store})
        )
        binary = Path(sysconfig.get_path("scripts")) / "nats-server"
        self.process = subprocess.Popen(
            [binary, "-c", config, "-l", self.state_dir / "nats.log"], start_new_session=True
        )
        while self.process.poll() is None:
            try:
                socket.create_connection(("127.0.0.1", self.port)).close()
                return
            except OSError:
                time.sleep(0.02)
        raise RuntimeError("nats-server did not start")

    def stop(self) -> None:
        if self.process:
            self.process.terminate()
            self.process.wait()

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
