import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tertia_shared.core.errors import InputError
from tertia_shared.core.settings import Settings
from tertia_shared.protocol import subjects

names = st.text(min_size=1, max_size=80)


@settings(derandomize=True, deadline=None)
@given(names)
def test_any_id_is_one_token_and_one_file_name(name):
    address = subjects.parse(subjects.from_agent(name, "answer"))
    assert (address.sender, address.kind, address.agents) == (name, "answer", (name,))
    assert re.fullmatch(r"[a-z0-9_%-]+", subjects.escape(name))
    assert re.fullmatch(r"[a-z0-9_%~-]{1,200}", subjects.file_name(name))


@pytest.mark.parametrize(("one", "other"), [("a", "A"), (".", "%2e"), ("語" * 79 + "a", "語" * 79 + "b")])
def test_ids_that_a_file_system_could_confuse_stay_apart(one, other):
    assert subjects.file_name(one).casefold() != subjects.file_name(other).casefold()


def test_a_cluster_is_a_list_of_urls(monkeypatch):
    monkeypatch.setenv("TERTIA_NATS_URL", "one:4222, tls://two:4223,")
    assert Settings.load().nats_url == ["nats://one:4222", "tls://two:4223"]


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ("TERTIA_NATS_URL", "http://me:hunter2@host"),
        ("TERTIA_NATS_URL", "nats://host:99999"),
        ("TERTIA_JOIN_TOKEN", "hunter2"),
        ("TERTIA_TLS_CA_FILE", "absent.pem"),
    ],
)
def test_a_bad_setting_is_named_and_not_repeated(monkeypatch, variable, value):
    monkeypatch.setenv(variable, value)
    with pytest.raises(InputError, match=f"^{variable}: ") as caught:
        Settings.load()
    assert value not in str(caught.value)
