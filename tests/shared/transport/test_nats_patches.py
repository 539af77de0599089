import re

import pytest
from nats.aio.client import Client
from nats.protocol import parser

from tertia_shared.transport.nats_patches import check_insides


@pytest.mark.parametrize(
    ("owner", "name", "replacement", "named"),
    [
        (Client, "_build_message", lambda self, sid, subject: None, "_build_message"),
        (Client, "_process_headers", None, "_process_headers"),
        (Client, "_read_loop", lambda self: self._transport, "_ps"),
        (parser, "MSG_RE", re.compile(b"MSG (.*)"), "MSG_RE"),
    ],
)
def test_a_change_inside_nats_py_is_named(monkeypatch, owner, name, replacement, named):
    check_insides()
    monkeypatch.setattr(owner, name, replacement)
    with pytest.raises(ImportError, match=rf"nats-py .* has changed what Tertia relies on \({named}\)"):
        check_insides()
