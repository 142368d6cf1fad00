"""The manifest's parser takes what the mount writes, and refuses anything else with a ValueError."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from neofsfs.client.ids import encode_id
from neofsfs.format.manifest import (
    ENTRY_EXTENTS_MAX,
    EXTENTS_MAX,
    LAYERS_MAX,
    MANIFEST_BYTES_MAX,
    Manifest,
    StoredExtent,
    StoredLayer,
    format_manifest,
    format_ranges,
    parse_entry,
    parse_manifest,
    parse_ranges,
)

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)

ID = encode_id(b"\7" * 32)
LAYERS = [StoredLayer(bytes([number]) * 32, 2**41) for number in range(3)]
TOKENS = [b"manifest 2 ", b"layer ", b"extent ", b"end\n", b"\n", b" ", b"\r", b"0", b"9" * 19, b"-1", ID.encode()]


@st.composite
def manifests(draw):
    edges = sorted(draw(st.sets(st.integers(0, 2**40), min_size=1, max_size=12)))
    spans = zip(edges[::2], edges[1::2], strict=False)
    extents = [StoredExtent(*span, draw(st.integers(0, 2**40)), draw(st.sampled_from(LAYERS))) for span in spans]
    return Manifest(edges[-1], extents)


@st.composite
def mutations(draw, text):
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(text)))
        end = start + draw(st.integers(0, 60))
        text = text[:start] + draw(st.sampled_from(TOKENS) | st.binary(max_size=3)) + text[end:]
    return text


@seeded
@given(manifests())
def test_a_manifest_is_read_as_it_was_written(manifest):
    assert parse_manifest(format_manifest(manifest).encode()) == manifest


@seeded
@given(manifests().flatmap(lambda manifest: mutations(format_manifest(manifest).encode())))
def test_a_changed_manifest_is_refused_or_consistent(text):
    try:
        size, extents = parse_manifest(text)
    except ValueError:
        return
    reached = 0
    for start, end, offset, layer in extents:
        assert reached <= start < end <= size < 2**63 and offset + end - start <= layer.size and len(layer.id) == 32
        reached = end


@seeded
@given(mutations(f"{ID} 3 {ID} 9000 -5 7".encode()), mutations(b"0+10,20+5,4096+4096"))
def test_a_changed_log_entry_is_refused_or_consistent(entry, ranges):
    with contextlib.suppress(ValueError):
        parsed = parse_entry(entry.decode())
        assert parsed.number > 0 and 0 <= parsed.size < 2**63 and len(parsed.previous) == 32
    with contextlib.suppress(ValueError):
        edges = [edge for span in parse_ranges(ranges.decode(), 9000) for edge in span]
        assert [*edges, 9000] == sorted([*edges, 9000])


def test_no_beginning_of_a_manifest_passes_for_one():
    text = format_manifest(Manifest(100, [StoredExtent(0, 10, 0, LAYERS[0]), StoredExtent(20, 30, 0, LAYERS[1])]))
    for length in range(len(text)):
        with pytest.raises(ValueError, match="begin and end"):
            parse_manifest(text[:length].encode())


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("extent 0 1 0", "line 2 is neither"),
        (f"layer {ID} 10\nextent 0 11 0", "beyond its layer"),
        (f"layer {ID} 10\nextent 0 5 0\nextent 4 5 5", "overlap"),
        (f"layer {ID} 10\nextent 99 2 0", "beyond the file"),
        (f"layer {ID} 10\nextent 0 0 0", "empty"),
        (f"layer {ID} 10\nlayer {ID} 11", "second size"),
    ],
)
def test_the_cause_is_named(lines, cause):
    with pytest.raises(ValueError, match=cause):
        parse_manifest(f"manifest 2 100\n{lines}\nend\n".encode())


def test_the_limits_hold():
    def text(layers, extents):
        own = [StoredLayer(number.to_bytes(32), 1) for number in range(layers)]
        spans = [StoredExtent(number, number + 1, 0, own[number % layers]) for number in range(extents)]
        return format_manifest(Manifest(extents, spans)).encode()

    assert len(parse_manifest(text(LAYERS_MAX, EXTENTS_MAX)).extents) == EXTENTS_MAX
    for payload in (text(LAYERS_MAX + 1, LAYERS_MAX + 1), text(1, EXTENTS_MAX + 1), bytes(MANIFEST_BYTES_MAX + 1)):
        with pytest.raises(ValueError, match=r"more than|longer than"):
            parse_manifest(payload)
    with pytest.raises(ValueError, match="more than"):
        parse_ranges(format_ranges((2 * each, 2 * each + 1) for each in range(ENTRY_EXTENTS_MAX + 1)), 9000)
