"""Cutting a placement policy into words, and errors that point at one of them."""

import re
from typing import NamedTuple, NoReturn

from neofsfs.errors import UserError

OPERATORS = ("EQ", "NE", "GT", "GE", "LT", "LE")
_RESERVED = (*OPERATORS, "AND", "OR", "CBF", "SAME", "DISTINCT")  # other keywords may also serve as names
_NAME = r"[A-Za-z_][A-Za-z0-9_]*"
_ESCAPE = r"""\\(?:['"\\/bfnrt]|u[0-9a-fA-F]{4})"""
_STRING = "|".join(rf"{quote}(?:{_ESCAPE}|[^{quote}\\\x00-\x1f\ud800-\udfff])*{quote}" for quote in "\"'")
_WORD = re.compile(rf"(?P<name>{_NAME})|(?P<number>0|[1-9][0-9]*)|(?P<string>{_STRING})|(?P<sign>[*()@/])|(?P<bad>\S)")
_CONTEXT = 30


class Word(NamedTuple):
    kind: str  # name, reserved, number, string, sign or end
    text: str
    start: int


class Words:
    """A cursor over the words of a policy."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._words = [_word(found) for found in _WORD.finditer(text)] + [Word("end", "", len(text.rstrip()))]
        self._position = 0
        for word in self._words:
            if word.kind == "bad" and word.text in "\"'":
                self.fail(word, "this quoted text is not closed on its line, or has a bad escape")
            if word.kind == "bad":
                self.fail(word, f"unexpected {word.text!r}; such keys and values go in straight quotes")

    @property
    def next(self) -> Word:
        return self._words[self._position]

    def take(self) -> Word:
        self._position += 1
        return self._words[self._position - 1]

    def accept(self, *texts: str) -> str | None:
        """Takes the next word only if it is one of these."""
        return self.take().text if self.next.text in texts else None

    def expect(self, *texts: str) -> str:
        return self.accept(*texts) or self.unexpected(" or ".join(texts))

    def expect_kind(self, wanted: str, *kinds: str) -> Word:
        return self.take() if self.next.kind in kinds else self.unexpected(wanted)

    def unexpected(self, wanted: str) -> NoReturn:
        word = self.next
        found = repr(word.text[:_CONTEXT]) if word.text else "the end"
        hint = " (keywords are upper case)" if word.text.upper() in wanted.replace(",", "").split() else ""
        self.fail(word, f"expected {wanted}, found {found}{hint}")

    def fail(self, word: Word, problem: str) -> NoReturn:
        start, end = word.start, word.start + min(len(word.text), _CONTEXT)
        before, after = self._text[max(0, start - _CONTEXT) : start], self._text[end : end + _CONTEXT]
        excerpt = " ".join(f"{before}>>{self._text[start:end]}<<{after}".split())
        shown = "".join(character if character.isprintable() else "?" for character in excerpt)
        raise UserError(f"bad placement policy: {problem}\n  {shown}")


def spell(text: str, *, may_be_number: bool) -> str:
    """Returns a filter's key or value, quoted if need be. Escapes are kept as written, as neofs-cli keeps them."""
    bare = _WORD.fullmatch(text)
    if bare and _word(bare).kind in ("name", "number" if may_be_number else "name"):
        return text
    return f"'{text}'" if re.fullmatch(_STRING, f"'{text}'") and '"' in text else f'"{text}"'


def _word(found: re.Match[str]) -> Word:
    return Word("reserved" if found[0] in _RESERVED else str(found.lastgroup), found[0], found.start())
