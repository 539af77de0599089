"""`make install` finds packages where pip would."""

import os
import runpy
from pathlib import Path

import pytest

RUN_UV = runpy.run_path(str(Path(__file__).parents[1] / "requirements" / "run_uv.py"))


@pytest.fixture
def pip_conf(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("PIP_", "UV_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", str(tmp_path / "pip.conf"))
    return tmp_path / "pip.conf"


def test_uv_gets_the_settings_of_pip_by_their_precedence(pip_conf, tmp_path, monkeypatch):
    pip_conf.write_text(f"""
[global]
quiet = 1
index-url = https://global.invalid/simple
timeout = 5
cert = {tmp_path}/ca.pem
find-links = {tmp_path} {tmp_path}/missing
retries = 2
[install]
index-url = https://install.invalid/simple
extra-index-url =
    https://a.invalid/simple
    https://b.invalid/simple
""")
    monkeypatch.setenv("PIP_DEFAULT_TIMEOUT", "90.0")
    monkeypatch.setenv("UV_HTTP_RETRIES", "7")
    expected = {
        "UV_DEFAULT_INDEX": "https://install.invalid/simple",
        "UV_EXTRA_INDEX_URL": "https://a.invalid/simple https://b.invalid/simple",
        "UV_FIND_LINKS": str(tmp_path),
        "UV_HTTP_TIMEOUT": "90",
        "UV_HTTP_RETRIES": "7",
        "SSL_CERT_FILE": f"{tmp_path}/ca.pem",
    }
    environment = RUN_UV["uv_environment"](RUN_UV["pip_settings"]())
    assert {name: environment.get(name) for name in expected} == expected
