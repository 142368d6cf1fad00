"""Placement policies as text: the language of neofs-cli, or its JSON.

    policy = (REP n [IN selector] | EC d/p [IN selector])+  [CBF n]  select*  filter*
    select = SELECT n [IN [SAME | DISTINCT] attribute] FROM (filter | *) [AS name]
    filter = FILTER expression AS name

An expression joins `key EQ|NE|GT|GE|LT|LE value` and `@filter` by AND, OR and brackets.
The message equals the one neofs-cli builds. What a network would refuse is refused here,
because the network's only answer to a bad policy is a timeout.
"""

from collections.abc import Callable

from google.protobuf import json_format

from neofsfs.client.base.message_files import decode_message
from neofsfs.client.placement.node_filters import EVERY_NODE, NUMERIC_OPERATIONS, apply_filters, parse_number
from neofsfs.client.placement.policy_words import OPERATORS, Word, Words, spell
from neofsfs.client.placement.selection import DEFAULT_BACKUP_FACTOR
from neofsfs.errors import UserError
from neofsfs.protocol import netmap_pb2
from neofsfs.protocol.netmap_pb2 import Filter, PlacementPolicy, Selector

_MAX_LENGTH = 64 << 10
_MAX_NESTING = 20
_MAX_REP_RULES = 256
_MAX_EC_RULES = 4
_MAX_COPIES = 8
_MAX_RULE_NODES = 64
_MAX_NODES = 512


def parse_policy(text: str) -> PlacementPolicy:
    if len(text) > _MAX_LENGTH:
        raise UserError(f"bad placement policy: it is longer than {_MAX_LENGTH:,} characters")
    text = text.lstrip("\ufeff")
    if text.lstrip().startswith("{"):
        policy = decode_message(text.encode(errors="replace"), PlacementPolicy, "the placement policy")
    else:
        policy = _Parser(Words(text)).policy()
    try:
        _check(policy)
    except ValueError as error:
        raise UserError(f"bad placement policy: {error}") from None
    return policy


def format_policy(policy: PlacementPolicy) -> str:
    """Returns a policy as one line that `parse_policy` reads: in the policy language if possible, or else JSON."""
    statements = [f"REP {rule.count}{_phrase('IN', rule.selector)}" for rule in policy.replicas]
    statements += [f"EC {r.data_part_num}/{r.parity_part_num}{_phrase('IN', r.selector)}" for r in policy.ec_rules]
    if policy.container_backup_factor:
        statements.append(f"CBF {policy.container_backup_factor}")
    statements += map(_format_selector, policy.selectors)
    statements += [f"FILTER {_format_expression(condition)} AS {condition.name}" for condition in policy.filters]
    text = " ".join(statements)
    if policy.HasField("initial") or not text.isprintable():
        return json_format.MessageToJson(policy, indent=None)
    return text


class _Parser:
    def __init__(self, words: Words) -> None:
        self._words = words
        self._used_selectors: list[Word] = []
        self._used_filters: list[Word] = []
        self._policy = PlacementPolicy()

    def policy(self) -> PlacementPolicy:
        words, policy = self._words, self._policy
        keyword: str | None = words.expect("REP", "EC")
        while keyword:
            self._rule(keyword)
            keyword = words.accept("REP", "EC")
        may_follow = "REP, EC, CBF, SELECT, FILTER"
        if words.accept("CBF"):
            policy.container_backup_factor = self._count("a backup factor")
            may_follow = "SELECT, FILTER"
        while words.accept("SELECT"):
            self._selector()
            may_follow = "SELECT, FILTER"
        while words.accept("FILTER"):
            self._filter()
            may_follow = "FILTER"
        words.expect_kind(f"{may_follow} or the end", "end")
        self._require_defined(self._used_selectors, "SELECT", {selector.name for selector in policy.selectors})
        self._require_defined(self._used_filters, "FILTER", {condition.name for condition in policy.filters})
        return policy

    def _rule(self, keyword: str) -> None:
        if keyword == "REP":
            self._policy.replicas.add(count=self._count("a number of copies"), selector=self._rule_selector())
            return
        data = self._count("a number of data parts")
        self._words.expect("/")
        parity = self._count("a number of parity parts")
        self._policy.ec_rules.add(data_part_num=data, parity_part_num=parity, selector=self._rule_selector())

    def _rule_selector(self) -> str:
        if not self._words.accept("IN"):
            return ""
        self._used_selectors.append(self._words.expect_kind("a selector's name", "name"))
        return self._used_selectors[-1].text

    def _selector(self) -> None:
        words = self._words
        selector = self._policy.selectors.add(count=self._count("a number of nodes"), filter=EVERY_NODE)
        if words.accept("IN"):
            if clause := words.accept("SAME", "DISTINCT"):
                selector.clause = netmap_pb2.Clause.Value(clause)
            selector.attribute = words.expect_kind("a node attribute", "name").text
        words.expect("FROM")
        if not words.accept(EVERY_NODE):
            self._used_filters.append(words.expect_kind("a filter's name or *", "name"))
            selector.filter = self._used_filters[-1].text
        if words.accept("AS"):
            selector.name = words.expect_kind("a name for the selector", "name").text

    def _filter(self) -> None:
        first = self._words.next
        condition = self._expression(0)
        if condition.name:
            self._words.fail(first, "a filter cannot be just another name for a filter")
        if not self._words.accept("AS"):
            self._words.unexpected("AND, OR or AS")
        condition.name = self._words.expect_kind("a name for the filter", "name").text
        self._policy.filters.append(condition)

    def _expression(self, depth: int) -> Filter:
        return self._joined("OR", lambda: self._joined("AND", lambda: self._operand(depth)))

    def _joined(self, keyword: str, operand: Callable[[], Filter]) -> Filter:
        condition, operation = operand(), netmap_pb2.Operation.Value(keyword)
        while self._words.accept(keyword):
            # Like neofs-cli, extend a left operand of the same kind even if it was in brackets.
            if condition.op != operation:
                condition = Filter(op=operation, filters=[condition])
            condition.filters.append(operand())
        return condition

    def _operand(self, depth: int) -> Filter:
        words = self._words
        if depth > _MAX_NESTING:
            words.fail(words.next, f"brackets nest more than {_MAX_NESTING} deep")
        if words.accept("("):
            condition = self._expression(depth + 1)
            words.expect(")")
            return condition
        if words.accept("@"):
            name = words.expect_kind("a filter's name", "name")
            self._require_defined([name], "earlier FILTER", {condition.name for condition in self._policy.filters})
            return Filter(name=name.text)
        key = words.expect_kind("a node attribute, @ or (", "name", "string")
        operation = netmap_pb2.Operation.Value(words.expect(*OPERATORS))
        value = words.expect_kind("a value", "name", "number", "string")
        if operation in NUMERIC_OPERATIONS and parse_number(_unquoted(value)) is None:
            words.fail(value, "this comparison takes a whole number below 2^64")
        return Filter(key=_unquoted(key), op=operation, value=_unquoted(value))

    def _count(self, wanted: str) -> int:
        word = self._words.expect_kind(wanted, "number")
        number = parse_number(word.text)
        if not number or number >= 1 << 32:
            self._words.fail(word, f"{wanted} must be at least 1 and below 2^32")
        return number

    def _require_defined(self, used: list[Word], statement: str, defined: set[str]) -> None:
        for word in used:
            if word.text not in defined:
                self._words.fail(word, f"no {statement} has this name")


def _unquoted(word: Word) -> str:
    return word.text[1:-1] if word.kind == "string" else word.text


def _check(policy: PlacementPolicy) -> None:
    """Raises ValueError for a policy that no network accepts."""
    if not policy.replicas and not policy.ec_rules:
        raise ValueError("it has no REP or EC rule")
    if policy.replicas and policy.ec_rules:
        raise ValueError("NeoFS does not accept REP and EC rules together")
    if len(policy.replicas) > _MAX_REP_RULES or len(policy.ec_rules) > _MAX_EC_RULES:
        raise ValueError(f"at most {_MAX_REP_RULES} REP rules and {_MAX_EC_RULES} EC rules are allowed")
    filters = apply_filters(policy.filters, [])
    for selector in policy.selectors:
        if selector.filter not in filters or not selector.count:
            raise ValueError(f"selector {selector.name!r} needs a count and a known filter")
    nodes = 0
    for copies in policy.replicas:
        if not 1 <= copies.count <= _MAX_COPIES:
            raise ValueError(f"REP {copies.count} is not within 1 to {_MAX_COPIES} copies")
        nodes += _rule_nodes(policy, f"REP {copies.count}", copies.selector, copies.count)
    for code in policy.ec_rules:
        data, parity = code.data_part_num, code.parity_part_num
        if not data or not parity or data + parity > _MAX_RULE_NODES:
            raise ValueError(f"EC {data}/{parity} must have data and parity, in at most {_MAX_RULE_NODES} parts")
        nodes += _rule_nodes(policy, f"EC {data}/{parity}", code.selector, data + parity)
    if nodes > _MAX_NODES:
        raise ValueError(f"its rules take {nodes} nodes in all, and at most {_MAX_NODES} are allowed")


def _rule_nodes(policy: PlacementPolicy, rule: str, selector_name: str, needed: int) -> int:
    count = needed
    if selector_name:
        counts = [selector.count for selector in policy.selectors if selector.name == selector_name]
        if not counts:
            raise ValueError(f"{rule} uses the unknown selector {selector_name!r}")
        count = counts[0]
    factor = policy.container_backup_factor or DEFAULT_BACKUP_FACTOR
    if count * factor > _MAX_RULE_NODES:
        raise ValueError(f"{rule} takes {count} nodes times CBF {factor}, and at most {_MAX_RULE_NODES} are allowed")
    if count * factor < needed:
        raise ValueError(f"{rule} needs {needed} nodes, but {selector_name!r} selects at most {count * factor}")
    return count * factor


def _phrase(keyword: str, name: str) -> str:
    return f" {keyword} {name}" if name else ""


def _format_selector(selector: Selector) -> str:
    clause = {netmap_pb2.SAME: "IN SAME", netmap_pb2.DISTINCT: "IN DISTINCT"}.get(selector.clause, "IN")
    source = _phrase(clause, selector.attribute) + _phrase("FROM", selector.filter)
    return f"SELECT {selector.count}{source}{_phrase('AS', selector.name)}"


def _format_expression(condition: Filter) -> str:
    known = condition.op in netmap_pb2.Operation.values()
    operation = netmap_pb2.Operation.Name(condition.op) if known else f"operation-{condition.op}"
    if not condition.filters:
        return f"{spell(condition.key, may_be_number=False)} {operation} {spell(condition.value, may_be_number=True)}"
    return f" {operation} ".join(map(_format_operand, condition.filters))


def _format_operand(condition: Filter) -> str:
    if condition.name:
        return f"@{condition.name}"
    return f"({_format_expression(condition)})" if condition.filters else _format_expression(condition)
