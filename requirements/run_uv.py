"""Runs the uv beside this Python with pip's settings for indexes and the network, which uv does not read.

A variable of uv's own that is already set wins.
"""

import ast
import os
import subprocess
import sys
from pathlib import Path

SECTIONS = ("global", "install", ":env:")
"""Of pip's configuration, the weakest first."""

VARIABLES = {
    "index-url": "UV_DEFAULT_INDEX",
    "extra-index-url": "UV_EXTRA_INDEX_URL",
    "trusted-host": "UV_INSECURE_HOST",
    "retries": "UV_HTTP_RETRIES",
}
OVERRIDES = {
    "cert": ("SSL_CERT_FILE",),
    "client-cert": ("SSL_CLIENT_CERT",),
    "proxy": ("HTTP_PROXY", "HTTPS_PROXY"),
}
"""Variables that many programs share. In pip too, its own setting wins over them."""


def pip_settings() -> dict[str, str]:
    # With PIP_QUIET or `quiet` in a file, pip would list nothing.
    listing = subprocess.check_output(
        [sys.executable, "-m", "pip", "config", "list"], text=True, env=os.environ | {"PIP_QUIET": "0"}
    )
    entries = dict(line.split("=", 1) for line in listing.splitlines() if "=" in line)
    return {
        key.removeprefix(f"{section}.").removeprefix("default-"): setting
        for section in SECTIONS
        for key, value in entries.items()
        if key.startswith(f"{section}.") and (setting := ast.literal_eval(value).strip())
    }


def uv_environment(pip: dict[str, str]) -> dict[str, str]:
    # Like pip, trust the system's certificates, and look for a version in every index.
    defaults = {"UV_SYSTEM_CERTS": "true", "UV_INDEX_STRATEGY": "unsafe-best-match"}
    defaults |= {name: " ".join(pip[key].split()) for key, name in VARIABLES.items() if key in pip}
    if "timeout" in pip:
        defaults["UV_HTTP_TIMEOUT"] = str(max(1, round(float(pip["timeout"]))))
    # pip passes over a folder that does not exist, where uv would stop.
    links = [os.path.expanduser(link) for link in pip.get("find-links", "").split()]  # noqa: PTH111
    if links := [link for link in links if "://" in link or Path(link).exists()]:
        defaults["UV_FIND_LINKS"] = ",".join(links)
    if "UV_INDEX_URL" in os.environ:
        defaults.pop("UV_DEFAULT_INDEX", None)
    overrides = {name: pip[key] for key, names in OVERRIDES.items() if key in pip for name in names}
    return defaults | dict(os.environ) | overrides


def main() -> None:
    pip = pip_settings()
    uv = str(Path(sys.executable).with_name("uv"))
    no_index = pip.get("no-index", "").lower() in ("1", "true", "yes", "on")
    os.execve(uv, [uv, *sys.argv[1:], *(["--no-index"] if no_index else [])], uv_environment(pip))


if __name__ == "__main__":
    main()
