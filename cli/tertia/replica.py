"""`python -m tertia.replica`: an agent with an example site of its own, as docker-compose.yml runs it.

Replicas share their settings and get no index, so each makes up its site once and keeps it in its volume.
"""

import json
import os
import socket
import sys
from pathlib import Path
from zlib import crc32

from tertia_lab.examples import site_document
from tertia_shared.core.settings import Settings
from tertia_shared.transport.auth.keys import write_secret


def ensure_site(state_dir: Path, host_name: str) -> Path:
    """Docker names a container's host after its id, so `docker ps` leads from an agent to its container."""
    path = state_dir / "site.json"
    if not path.exists():
        site_id = f"site-{host_name}"
        write_secret(path, json.dumps(site_document("paper", crc32(site_id.encode()), site_id)))
    return path


if __name__ == "__main__":
    site = ensure_site(Settings.load().state_dir, socket.gethostname())
    # A new interpreter, so that the agent does not keep the lab in memory.
    os.execv(sys.executable, [sys.executable, "-m", "tertia_agent", str(site)])
