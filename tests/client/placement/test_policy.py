"""The policy language. test_placement_real.py compares its bytes with neofs-cli's."""

import random

import pytest
from google.protobuf.json_format import MessageToJson

from neofsfs.client.placement.policy import format_policy, parse_policy
from neofsfs.errors import UserError
from neofsfs.protocol.netmap_pb2 import Filter, PlacementPolicy

FULL = "REP 2 IN X REP 1 CBF 2 SELECT 2 IN SAME City FROM F AS X SELECT 1 FROM * FILTER Price LT 5 AS F"
A, B, C = (Filter(key=key, op="EQ", value="1") for key in "abc")


def test_every_statement():
    assert parse_policy("\ufeff" + FULL.replace(" S", "\r\n\tS")) == PlacementPolicy(
        replicas=[{"count": 2, "selector": "X"}, {"count": 1}],
        container_backup_factor=2,
        selectors=[
            {"name": "X", "count": 2, "clause": "SAME", "attribute": "City", "filter": "F"},
            {"count": 1, "filter": "*"},
        ],
        filters=[{"name": "F", "key": "Price", "op": "LT", "value": "5"}],
    )


def test_erasure_rules():
    assert parse_policy("EC 4/2 EC 2 / 1") == PlacementPolicy(
        ec_rules=[{"data_part_num": 4, "parity_part_num": 2}, {"data_part_num": 2, "parity_part_num": 1}]
    )


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("a EQ 1 OR b EQ 1 AND c EQ 1", {"op": "OR", "filters": [A, {"op": "AND", "filters": [B, C]}]}),
        ("(a EQ 1 OR b EQ 1) AND c EQ 1", {"op": "AND", "filters": [{"op": "OR", "filters": [A, B]}, C]}),
        ("(a EQ 1 AND b EQ 1) AND c EQ 1", {"op": "AND", "filters": [A, B, C]}),
        ("a EQ 1 AND (b EQ 1 AND c EQ 1)", {"op": "AND", "filters": [A, {"op": "AND", "filters": [B, C]}]}),
        ("@E OR a EQ 1", {"op": "OR", "filters": [{"name": "E"}, A]}),
        ("'UN-LOCODE' NE \"SE STO\"", {"key": "UN-LOCODE", "op": "NE", "value": "SE STO"}),
        ('"1" EQ \'say "é"\'', {"key": "1", "op": "EQ", "value": 'say "é"'}),
        (r'"AND" EQ "a\"b\n"', {"key": "AND", "op": "EQ", "value": r"a\"b\n"}),
        ("IN EQ SELECT", {"key": "IN", "op": "EQ", "value": "SELECT"}),
    ],
)
def test_filter_expressions_parse_and_print(expression, expected):
    policy = parse_policy(f"REP 1 FILTER e EQ 0 AS E FILTER {expression} AS F")
    assert policy.filters[1] == Filter(name="F", **expected)
    assert parse_policy(format_policy(policy)) == policy


def test_json_is_read_and_is_printed_only_where_the_language_falls_short():
    policy = parse_policy(FULL)
    assert format_policy(parse_policy(MessageToJson(policy))) == FULL
    policy.filters[0].key = "\x1b[2J"
    assert format_policy(policy).isprintable()
    assert parse_policy(format_policy(policy)) == policy
    policy = parse_policy('{"replicas": [{"count": 2}], "initial": {"maxReplicas": 1}}')
    assert parse_policy(format_policy(policy)).initial.max_replicas == 1


@pytest.mark.parametrize(
    ("marked", "cause"),
    [
        (">><<", "expected REP or EC, found the end"),
        (">>rep<< 2", "upper case"),
        ("REP >>0<<", "at least 1"),
        ("REP >>4294967296<<", "below 2^32"),
        ("EC 4 >>2<<", "expected /"),
        ("REP 2 >>SELCT<< 2 FROM *", "SELECT, FILTER or the end"),
        ("REP 2 SELECT 2 FROM * >>CBF<< 1", "expected SELECT, FILTER or"),
        ("REP 2 IN >>X<<", "no SELECT has this name"),
        ("REP 2 SELECT 2 FROM >>F<<", "no FILTER has this name"),
        ("REP 2 FILTER @>>F<< OR a EQ 1 AS F", "no earlier FILTER"),
        ("REP 2 FILTER Price LT >>cheap<< AS F", "whole number"),
        ("REP 2 FILTER UN>>-<<LOCODE EQ x AS F", "quotes"),
        ('REP 2 FILTER a EQ >>"<<x AS F', "not closed"),
        ("REP 2 FILTER (a EQ 1 >>AS<< F", "expected )"),
        ("REP 2 FILTER a EQ 1>><<", "expected AND, OR or AS"),
    ],
)
def test_an_error_points_at_the_word(marked, cause):
    with pytest.raises(UserError) as caught:
        parse_policy(marked.replace(">>", "").replace("<<", ""))
    problem, excerpt = str(caught.value).split("\n")
    assert cause in problem
    assert excerpt.strip() == marked


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("REP 9", "1 to 8 copies"),
        ("REP 8 CBF 9", "at most 64"),
        ("EC 20/2", "22 nodes times CBF 3"),
        ("EC 60/5 CBF 1", "at most 64 parts"),
        ("EC 2/1 " * 5, "4 EC rules"),
        ("REP 1 " * 257, "256 REP rules"),
        ("REP 8 " * 9 + "CBF 8", "576 nodes"),
        ("REP 1 EC 2/1", "together"),
        ("REP 3 IN X CBF 2 SELECT 1 FROM * AS X", "selects at most 2"),
        ("REP 1 FILTER " + "(" * 5000, "nest more than"),
        ("REP 1" + " " * 70_000, "longer than"),
        ("{}", "no REP or EC"),
        ('{"replica": []}', '"replica"'),
        ('{"replicas": [{"count": 1, "selector": "X"}]}', "unknown selector"),
    ],
    ids=lambda value: value[:24],
)
def test_what_a_network_would_refuse_is_refused(text, cause):
    with pytest.raises(UserError, match=cause):
        parse_policy(text)


def test_a_mangled_policy_is_refused_or_prints_back():
    rng, accepted = random.Random(1), 0
    for _ in range(2000):
        words = FULL.split()
        words[rng.randrange(len(words))] = rng.choice([*words, "", "(", "@", "'", "\x1b", "\udc80", "9" * 5000, "{"])
        try:
            policy = parse_policy(" ".join(words))
        except UserError as error:
            assert str(error).replace("\n", "").isprintable()
        else:
            accepted += 1
            assert parse_policy(format_policy(policy)) == policy
    assert accepted > 50
