"""`tertia compose`."""

import posixpath
import re
import stat
from hashlib import sha256
from pathlib import Path
from typing import Annotated, Any

import typer
import yaml

from tertia.console import terminal
from tertia.console.options import PoolArgument
from tertia.launcher.pool_files import SiteEntry, check_sites, site_files
from tertia_agent.scheduling.load_site import load_site
from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_shared import documents
from tertia_shared.broker.authority import new_join_token
from tertia_shared.core.errors import InputError

IMAGE = "tertia"
USER_ID = 10001
HOME = "/home/tertia"
MAX_SITES = 1000
"""A Linux bridge, and so a Docker network, has 1,023 ports."""

HEADER = """\
# Written by `tertia compose`. It holds the join token, so keep it private, or set TERTIA_JOIN_TOKEN
# to use another. Start it with `docker compose -f FILE up`.
"""

Service = dict[str, Any]
Mounts = dict[str, Path]
"""A site's files by their paths in its container, its own file first."""


def compose(
    pool: PoolArgument,
    image: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Use this image, in place of building one from Tertia's source."),
    ] = None,
) -> None:
    """Print a Docker Compose file for a pool.

    Each site gets a service, which mounts only its own file, the series files that this names, and its own
    volume. Save the file with `tertia compose POOL > compose.yml`, and start it with
    `docker compose -f compose.yml up`.
    """
    entries = _entries(pool)
    source = None if image else _checkout()
    if not image and not source:
        terminal.note(f"This needs an image: run `docker build -t {IMAGE} .` in Tertia's source folder.")
    mounts = {entry.id: _mounts(entry.file) for entry in entries}
    files = {file for site in mounts.values() for file in site.values()}
    if hidden := sorted(file for file in files if not _container_can_read(file)):
        terminal.note(
            f"The containers' user ({USER_ID}) cannot read {len(hidden)} of the sites' files, such as"
            f" {hidden[0]}. Make them readable to all, and keep their folder private."
        )
    print(HEADER + yaml.dump(compose_file(mounts, image, source), Dumper=_Dumper, sort_keys=False), end="")


class _Dumper(yaml.SafeDumper):
    """Writes a repeated value in full, with no YAML anchors."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


def _entries(pool: Path) -> list[SiteEntry]:
    files = site_files(pool)
    if len(files) > MAX_SITES:
        raise InputError(f"{pool}: holds {len(files):,} sites; one Docker network takes {MAX_SITES:,}")
    sites = map(load_site, files)
    entries = [
        SiteEntry(file, site.id, Plan.baseline(site).grid) for file, site in zip(files, sites, strict=True)
    ]
    check_sites(entries)
    return entries


def _mounts(file: Path) -> Mounts:
    """Each series file goes where the site's file says that it is."""
    named: dict[Path, Path] = {}
    context = {"folder": file.parent, "named_files": named}
    documents.validate(Site, {"id": file.stem} | documents.read(file), str(file), context)
    # The site's file keeps its name, which is the id of a site that states none.
    return {f"/site/{file.name}": file} | {
        posixpath.normpath(Path("/site", re.sub(r"^~(?=/)", HOME, str(written)))): path
        for written, path in named.items()
    }


def _checkout() -> Path | None:
    root = Path(__file__).resolve().parents[4]
    return root if (root / "Dockerfile").is_file() and (root / "cli" / "tertia").is_dir() else None


def _container_can_read(file: Path) -> bool:
    status = file.stat()
    return bool(status.st_mode & stat.S_IROTH) or USER_ID in (status.st_uid, status.st_gid)


def _literal(text: object) -> str:
    """Compose would take a dollar sign for a variable."""
    return str(text).replace("$", "$$")


def service_name(site_id: str) -> str:
    """It depends on the id alone, so a site keeps its volume when the pool changes."""
    if re.fullmatch(r"[a-z0-9]+([-_][a-z0-9]+)*", site_id) and len(site_id) <= 32:
        return f"site-{site_id}"
    readable = re.sub(r"[^a-z0-9]+", "-", site_id.lower())[:20].strip("-")
    return f"site-{readable}--{sha256(site_id.encode()).hexdigest()[:10]}"


def compose_file(sites: dict[str, Mounts], image: str | None, source: Path | None) -> dict[str, Any]:
    """But for the agents and the way they get the token, this is the repository's docker-compose.yml."""
    token = {"TERTIA_JOIN_TOKEN": f"${{TERTIA_JOIN_TOKEN:-{new_join_token()}}}"}
    services = {
        "broker": _broker(token),
        "coordinator": _api(
            "coordinator",
            8000,
            {
                "TERTIA_PRINT_MESSAGES": "1",
                "TERTIA_TSO_URL": "http://tso-sim:8001",
                "TERTIA_EXPECTED_AGENTS": str(len(sites)),
            },
        ),
        "tso-sim": _api("tso", 8001, {}),
    }
    services |= {service_name(site_id): _agent(site_id, mounts, token) for site_id, mounts in sites.items()}
    if source:
        arguments = {"BASE_IMAGE": "${TERTIA_BASE_IMAGE:-python:3.12-slim}"}
        services["broker"]["build"] = {"context": _literal(source), "args": arguments}
    common = {
        **({"image": _literal(image)} if image else {"image": IMAGE, "pull_policy": "never"}),
        "init": True,
        "restart": "unless-stopped",
        "read_only": True,
        "tmpfs": ["/tmp"],
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
        "logging": {"driver": "json-file", "options": {"max-size": "10m", "max-file": "3"}},
    }
    volumes = ["broker", "coordinator", "coordinator-access", "tso", "tso-access", *list(services)[3:]]
    return {
        "services": {name: common | service for name, service in services.items()},
        "networks": {"control": {}, "sites": {"internal": True}},
        "volumes": {name: {} for name in volumes},
    }


def _heartbeat(seconds: int) -> dict[str, Any]:
    test = ["CMD-SHELL", "find /tmp/healthy -newermt -20seconds | grep -q ."]
    return {"test": test, "interval": f"{seconds}s", "start_period": "5m"}


def _broker(token: dict[str, str]) -> Service:
    return {
        "command": ["tertia", "broker", "--host", "0.0.0.0"],
        "environment": {"TERTIA_STATE_DIR": "/srv/tertia", "TERTIA_HEALTH_FILE": "/tmp/healthy", **token},
        "volumes": [
            "broker:/srv/tertia",
            "coordinator-access:/srv/tertia/broker/access/coordinator",
            "tso-access:/srv/tertia/broker/access/tso",
        ],
        "networks": ["control", "sites"],
        "healthcheck": _heartbeat(3),
    }


def _api(role: str, port: int, extra: dict[str, str]) -> Service:
    url = f"http://127.0.0.1:{port}/readyz"
    probe = f"import urllib.request as r; r.build_opener(r.ProxyHandler({{}})).open('{url}')"
    return {
        "command": ["python", "-m", f"tertia_{role}"],
        "environment": {
            "TERTIA_NATS_URL": "nats://broker:4222",
            "TERTIA_CREDENTIALS_DIR": "/access",
            "TERTIA_HTTP_HOST": "0.0.0.0",
            "TERTIA_PUBLISHED_ON_LOOPBACK": "1",
            "TERTIA_SUBMIT_TOKEN": "${TERTIA_SUBMIT_TOKEN:-}",
            "TERTIA_READ_TOKEN": "${TERTIA_READ_TOKEN:-}",
            **extra,
        },
        "ports": [f"127.0.0.1:${{TERTIA_{role.upper()}_PORT:-{port}}}:{port}"],
        "volumes": [f"{role}:/state", f"{role}-access:/access:ro"],
        "networks": ["control"],
        "depends_on": {"broker": {"condition": "service_healthy"}},
        "healthcheck": {"test": ["CMD", "python", "-c", probe], "interval": "10s", "start_period": "5m"},
    }


def _agent(site_id: str, mounts: Mounts, token: dict[str, str]) -> Service:
    files = [
        {"type": "bind", "source": _literal(file.resolve()), "target": _literal(inside), "read_only": True}
        for inside, file in mounts.items()
    ]
    return {
        "command": ["python", "-m", "tertia_agent", files[0]["target"]],
        "environment": {
            "TERTIA_NATS_URL": "nats://broker:4222",
            "TERTIA_HEALTH_FILE": "/tmp/healthy",
            **token,
        },
        "volumes": [*files, f"{service_name(site_id)}:/state"],
        "networks": ["sites"],
        "depends_on": {"broker": {"condition": "service_healthy"}},
        "healthcheck": _heartbeat(15),
    }
