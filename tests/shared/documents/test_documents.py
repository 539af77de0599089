import json
import pickle

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.scheduling.load_site import load_site
from tertia_agent.site.schema import Site
from tertia_lab import examples
from tertia_shared import documents
from tertia_shared.core.errors import InputError
from tertia_shared.documents.plain_yaml import parse_yaml
from tertia_shared.protocol.request import Request

SITE = """
start: 2021-03-02T00:00:00+01:00
devices:
  - type: generator
    name: diesel
    max_kw: 10
    baseline_kw: [1, 2, 3]
"""


def complaint(path, content, read=lambda path: documents.load(Request, path)):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(InputError) as caught:
        read(path)
    assert str(caught.value).startswith(f"{path}: ")
    return str(caught.value).replace(f"{path}: ", "")


@pytest.mark.parametrize("suffix", [".json", ".yaml", ".JSON", ".txt"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_every_unicode_encoding_reads_alike(tmp_path, suffix, encoding):
    path = tmp_path / f"request{suffix}"
    path.write_bytes('{\r\n"id": "Süd",\r\n"power_kw": 1e3}\r\n'.encode(encoding))
    assert documents.load(Request, path) == Request(id="Süd", power_kw=1000)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("", "is empty"),
        ("[1]", "should be a set of named fields, not a list"),
        ("{}", "power_kw: is missing"),
        ('```json\n{"power_kw": 1}\n```', "begins with a Markdown code fence"),
        ('{"power_kw": 1', "line 1, column 15: not valid JSON: it ends too early"),
        ('{"power_kw": 1,5}', "decimals need a point"),
        ('{"power_kw": 1, "power_kw": 2}', "'power_kw' is given twice"),
        ('{"power_kw": NaN}', "power_kw: should be a finite number, not nan"),
        ('{"power_kw": [1, 1e999]}', "power_kw[1]: should be a finite number"),
        ('{"power_kw": "800 kW"}', "power_kw: should be a plain number, like 1200.5, not '800 kW'"),
        ('{"power_mw": 1}', "power_mw: is not a known field; did you mean 'power_kw'?"),
        ('{"power_kw": 1, "start": "2021-03-02T07:00"}', "start: should end in an offset"),
        ('{"power_kw": 1, "\\u001b[2J": 1}', "'\\x1b[2J': is not a known field"),
        pytest.param('{"power_kw": ' + "9" * 5000 + "}", "too many digits", id="digits"),
        pytest.param("[" * 100_000, "is nested too deeply", id="depth"),
        pytest.param(" " * (documents.MAX_BYTES + 1), "larger than the limit of 8 MiB", id="size"),
        ('{\n"id": "Süd"}'.encode("cp1252"), "line 2: byte 0xfc is not Unicode text; save the file as UTF-8"),
    ],
)
def test_a_bad_json_request_gets_one_line_with_the_cause(tmp_path, content, expected):
    said = complaint(tmp_path / "request.json", content)
    assert expected in said
    assert "\n" not in said


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("max_kw: 10", "max_kv: 10", "devices[diesel].max_kv: is not a known field; did you mean 'max_kw'?"),
        ("10", "10\n    min_kw: true", "devices[diesel].min_kw: should be a number"),
        ("max_kw: 10", "max_kw: 7:30", "devices[diesel].max_kw: should be a plain number"),
        ("max_kw: 10", "max_kw: 10\n    max_kw: 11", "line 7: 'max_kw' is given twice"),
        ("max_kw: 10", "max_kw: 2", "device 'diesel': baseline_kw breaks a limit"),
        ("[1, 2, 3]", "[1, .nan, 3]", "devices[diesel].baseline_kw[1]: should be a finite number"),
        ("[1, 2, 3]", "[1, true, 3]", "devices[diesel].baseline_kw[1]: should be a number"),
        (
            "type: generator",
            "type: generater",
            "devices[diesel].type: 'generater' is not known; did you mean 'gen",
        ),
        ("type: generator\n    ", "", "devices[diesel].type: is missing"),
        ("    max_kw", "\tmax_kw", "indent with spaces, not tabs"),
        ("10", "!!python/name:os.getcwd ''", "is not supported"),
        ("start:", "version: 99\nstart:", "version: is 99, which needs a newer Tertia"),
        ("start:", "id: a\n---\nstart:", "holds 2 documents"),
    ],
)
def test_a_bad_yaml_site_gets_one_line_with_the_cause(tmp_path, old, new, expected):
    said = complaint(tmp_path / "site.yaml", SITE.replace(old, new), load_site)
    assert expected in said
    assert "\n" not in said


def test_a_zones_accents_and_a_quoted_version_read_as_they_were_meant():
    fields = {"version": "1", "zone": "Su\u0308d"}
    assert documents.validate(Request, fields | {"power_kw": 1}, "") == Request(zone="S\xfcd", power_kw=1)
    assert documents.validate(Site, parse_yaml(SITE, "") | fields | {"id": "a"}, "").zone == "S\xfcd"


def test_yaml_keeps_what_was_typed():
    text = "id: 007\nname: 1.10\ncountry: NO\nkw: [010, 1e3, '5', -.5]\nlength: 7:30\nnothing:"
    assert parse_yaml(text, "x") == {
        "id": "007",
        "name": "1.10",
        "country": "NO",
        "kw": [10, 1000.0, "5", -0.5],
        "length": "7:30",
        "nothing": None,
    }


def test_yaml_merges_anchors():
    assert parse_yaml("- &a {x: 1, y: 2}\n- {y: 3, <<: *a}", "x") == [{"x": 1, "y": 2}, {"x": 1, "y": 3}]


def test_yaml_that_would_explode_is_refused(tmp_path):
    levels = [f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 10)}]" for n in range(1, 12)]
    assert "more than 1,000,000 values" in complaint(tmp_path / "a.yaml", "\n".join(["a0: &a0 1", *levels]))
    assert "nested too deeply" in complaint(tmp_path / "a.yaml", "[" * 100)
    assert "names no earlier anchor" in complaint(tmp_path / "a.yaml", "a: &a [*a]")


def test_a_site_reads_alike_as_json_and_yaml_and_is_named_after_its_file(tmp_path):
    fields = examples.site_document("mixed", 3, "farm")
    expected = with_baseline(Site.model_validate(examples.site_document("mixed", 3, "farm")))
    del fields["id"]
    (tmp_path / "farm.json").write_text(json.dumps({"$schema": "site.schema.json", **fields}))
    (tmp_path / "farm.yml").write_text(yaml.safe_dump(fields))
    assert load_site(tmp_path / "farm.json") == load_site(tmp_path / "farm.yml") == expected


def test_the_error_can_cross_a_process_boundary():
    with pytest.raises(documents.DocumentError) as caught:
        documents.validate(Request, {}, "body")
    assert str(pickle.loads(pickle.dumps(caught.value))) == "body: power_kw: is missing"


JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=4,
)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(junk=JUNK, data=st.data())
def test_any_value_in_any_field_is_read_or_refused_by_name(tmp_path_factory, junk, data):
    site = examples.site_document("paper", 0, "a")
    fields = data.draw(st.sampled_from([site, *site["devices"]]))
    fields[data.draw(st.sampled_from([*fields, "extra"]))] = junk
    path = tmp_path_factory.getbasetemp() / "junk.json"
    path.write_text(json.dumps(site))
    try:
        said = f"{path}: read {load_site(path).id}"
    except InputError as error:
        said = str(error)
    assert said.startswith(f"{path}: ")
    assert "pydantic" not in said


@pytest.mark.parametrize(
    ("typed", "zone"), [("null", None), ("~", None), ("", None), ("'null'", "null"), ("07", "07")]
)
def test_a_null_zone_is_no_zone(tmp_path, typed, zone):
    (file := tmp_path / "site.yaml").write_text(f"zone: {typed}\n")
    assert documents.read(file) == {"zone": zone}
