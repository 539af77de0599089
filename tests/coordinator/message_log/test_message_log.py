import json
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tertia.commands.system.logs import logs
from tertia_coordinator.message_log.entries import entry, line, matching
from tertia_coordinator.message_log.memory import MessageLog
from tertia_coordinator.message_log.outputs import MessageFile, read_file
from tertia_shared.core.errors import InputError
from tertia_shared.protocol import subjects
from tertia_shared.protocol.messages import KINDS

EVERYTHING = matching()


def said(subject, payload):
    data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    return line(entry((1, 25200.0425, subject, data)))


def test_a_line_says_who_told_whom_what():
    answer = {"request": "up", "round": 3, "proposal": {"power_kw": [1, 2, 3, 4, 10.123456]}}
    assert said(subjects.from_agent("Roof 7", "answer"), answer) == (
        "07:00:00.042  Roof 7 -> coordinator  answer     [up] round 3: 1 to 10.12 kW, mean 4.025"
    )
    ask = {"request": "up", "round": 3, "question": {"mode": "exact", "price_eur_per_mwh": [61.5, 61.5]}}
    assert said(subjects.to_pool("ask"), ask).endswith("[up] round 3, exact: best profile at 61.5 EUR/MWh?")


def test_an_unknown_kind_shows_its_fields():
    payload = {"epoch": 1, "round": 2, "share_kw": [1.5, 2], "inner": {"cost_eur": 3}, "rows": [[1], [2]]}
    assert said(subjects.between_peers("a", "b", "gossip"), payload).endswith(
        "gossip     round 2, share 1.5, 2 kW, inner (cost 3 EUR), rows (2 items)"
    )
    assert "not a JSON object" in said("tertia.no.such.subject.here", b"\xff\x00")


FIELDS = "request id round power_kw proposal question status rounds now start reason revision".split()  # noqa: SIM905
CHARACTERS = 'aZ .*>%"\\\n\x1b\u2028ü😀'
JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.just(10**400)
    | st.text(CHARACTERS, max_size=300),
    lambda inner: st.lists(inner, max_size=6) | st.dictionaries(st.sampled_from(FIELDS), inner),
    max_leaves=8,
)
AWKWARD = [b'{"a":' * 150 + b"1" + b"}" * 150, b"[" * 5000, b'{"power_kw":[1e999]}', b'{"a":\r\n"\\ud800"}']


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    kind=st.sampled_from([*KINDS, "new"]),
    agent=st.text(CHARACTERS, min_size=1, max_size=8),
    data=JSON.map(lambda value: json.dumps(value).encode()) | st.binary() | st.sampled_from(AWKWARD),
)
def test_whatever_an_agent_sends_is_one_short_line_and_valid_json(kind, agent, data):
    message = entry((1, 0.0, subjects.from_agent(agent, kind), data))
    assert line(message).isprintable()
    assert len(line(message)) < 3000
    assert json.loads(message.model_dump_json(), parse_constant=pytest.fail)["sender"] == agent


def test_memory_is_bounded_and_heartbeats_push_out_nothing_else():
    log = MessageLog(100_000)
    log.record(subjects.to_pool("commit"), b"{}")
    for _ in range(2000):
        log.record(subjects.from_agent("a", "here"), b"{}")
    assert len(log.newest(EVERYTHING, False, 10)) == 1
    assert (log.has_dropped(False, 0), log.has_dropped(True, 0)) == (False, True)

    tracemalloc.start()
    for number in range(5000):
        log.record(subjects.from_agent("a", "answer"), b"%200d" % number)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 110_000
    assert int(log.newest(EVERYTHING, False, 1)[0][3]) == 4999
    assert log.has_dropped(False, 0)
    log.record(subjects.from_agent("a", "answer"), b"x" * 200_000)
    assert log.total == 7002


def test_paging_in_both_directions_gives_each_message_once():
    log = MessageLog(10**6)
    for number in range(25):
        log.record(subjects.from_agent("a", "here" if number % 3 else "answer"), b"%d" % number)
    forward, backward, cursor = [], [], 0
    while (page := log.since(EVERYTHING, True, 5, cursor))[0]:
        forward, cursor = forward + page[0], page[1]
    while page := log.newest(EVERYTHING, True, 4, backward[0][0] if backward else None):
        backward = page + backward
    assert [int(raw[3]) for raw in forward] == list(range(25))
    assert backward == forward


def test_a_cursor_from_before_a_restart_misses_nothing_new():
    earlier = MessageLog(10**6)
    earlier.record("tertia.pool.ask", b"{}")
    cursor = earlier.last_number - 1000
    log = MessageLog(10**6)
    log.record("tertia.pool.ask", b"{}")
    assert len(log.since(EVERYTHING, False, 5, cursor)[0]) == 1
    assert log.has_dropped(False, cursor)


def test_filters_match_whole_names():
    raws = [
        (1, 0, subjects.from_agent("p1", "answer"), b'{"request":"up"}'),
        (2, 0, subjects.to_agent("p10", "prepare"), b'{"request":"up-2","reason":"up"}'),
        (3, 0, subjects.REQUEST, b'{"id":"up"}'),
        (4, 0, subjects.from_agent("tso", "answer"), '{"request":"\\"ü"}'.encode()),
        (5, 0, subjects.between_peers("p2", "p1", "gossip"), b"[]"),
    ]

    def numbers(**filters):
        return [raw[0] for raw in filter(matching(**filters), raws)]

    assert numbers(agent="p1") == [1, 5]
    assert numbers(agent="tso") == [4]
    assert numbers(request="up") == [1, 3]
    assert numbers(request='"ü') == [4]
    assert numbers(kind="answer", request="up") == [1]


def test_the_file_has_every_message_although_memory_does_not(tmp_path):
    path = tmp_path / "out" / "messages.jsonl"
    sent = [b'{"n":\n%d}' % number for number in range(200)] + [b"\xff", b"NaN"]
    for _ in range(2):
        log = MessageLog(1000)
        file = MessageFile(log, path)
        for data in sent:
            log.record(subjects.from_agent('a"b', "answer"), data)
        file.close()
        with path.open("a") as killed:
            killed.write('{"time":"20')
    first = json.loads(path.read_text().splitlines()[0])
    assert list(first) == ["time", "subject", "sender", "payload"]
    assert (first["sender"], first["payload"]) == ('a"b', {"n": 0})
    payloads = [entry(raw).payload for raw in read_file(path)]
    assert payloads == [*({"n": number} for number in range(200)), "\\xff", "NaN"] * 2

    path.write_text("time,value\n")
    with pytest.raises(InputError, match="line 1"):
        list(read_file(path))


def test_logs_reads_the_folder_of_a_dispatch(tmp_path, capsys):
    log = MessageLog(1000)
    file = MessageFile(log, tmp_path / "messages.jsonl")
    for agent, kind in (("a", "committed"), ("b", "committed"), ("a", "here")):
        log.record(subjects.from_agent(agent, kind), b'{"request":"up","revision":1}')
    file.close()

    def printed(**options):
        logs(tmp_path, **options)
        return [" ".join(text.split()[1:5]) for text in capsys.readouterr().out.splitlines()]

    assert printed(agent="a") == ["a -> coordinator committed"]
    assert printed(tail=1) == ["b -> coordinator committed"]
    assert printed(kind="here") == ["a -> coordinator here"]
    assert len(printed(routine=True)) == 3
    with pytest.raises(InputError, match="no such file"):
        logs(tmp_path / "elsewhere")
