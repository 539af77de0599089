"""A Compose project of the test's own, on free ports."""

import json
import os
import shutil
import subprocess
from functools import cache
from uuid import uuid4

import httpx

from tests.support.broker import free_port
from tests.support.command import ROOT, wait_for


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, f"{command}:\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}"
    return done.stdout


def eventually(condition, seconds=300):
    return wait_for(condition, seconds)


@cache
def compose_command():
    if chosen := os.environ.get("COMPOSE"):
        return chosen.split()
    if subprocess.run(["docker", "compose", "version"], capture_output=True, check=False).returncode == 0:
        return ["docker", "compose"]
    assert shutil.which("docker-compose"), "neither `docker compose` nor docker-compose is installed"
    return ["docker-compose"]


@cache
def base_image():
    return os.environ.get("TERTIA_BASE_IMAGE") or run(ROOT / "tests/compose/base-image.sh").strip()


def inspect(*containers):
    return json.loads(run("docker", "inspect", *containers))


class Project:
    def __init__(self, file):
        self.name = f"tertia-test-{uuid4().hex[:6]}"
        self.tso_port, self.coordinator_port = free_port(), free_port()
        self._file = file
        self._environment = {
            name: value for name, value in os.environ.items() if not name.startswith("TERTIA_")
        }
        self._environment |= {
            "TERTIA_BASE_IMAGE": base_image(),
            "TERTIA_TSO_PORT": str(self.tso_port),
            "TERTIA_COORDINATOR_PORT": str(self.coordinator_port),
            "COMPOSE_HTTP_TIMEOUT": "600",
        }
        self.tso, self.coordinator = (
            httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=300, trust_env=False)
            for port in (self.tso_port, self.coordinator_port)
        )

    def compose(self, *arguments):
        return run(*compose_command(), "-p", self.name, "-f", self._file, *arguments, env=self._environment)

    def containers(self, service=None):
        labels = [f"project={self.name}", *([f"service={service}"] if service else [])]
        filters = [f"--filter=label=com.docker.compose.{label}" for label in labels]
        return run("docker", "ps", "--all", "--quiet", *filters).split()

    def agents(self, state="present"):
        try:
            listing = self.coordinator.get("/v1/agents", params={"limit": 1000}).json()
        except httpx.TransportError:
            return set()
        return {agent["id"] for agent in listing["agents"] if agent["state"] == state}

    def wait_until_healthy(self, agents):
        def healthy():
            states = [each["State"] for each in inspect(*self.containers())]
            assert not any(state["Restarting"] for state in states), "a container keeps ending"
            return all(state["Health"]["Status"] == "healthy" for state in states)

        eventually(lambda: healthy() and len(self.agents()) == agents, 600)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            print(self.compose("logs", "--no-color", "--tail", "15"))
        finally:
            self.compose("down", "--volumes", "--timeout", "5")
