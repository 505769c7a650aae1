"""A column of cells, and what type of value it holds."""

import enum
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mcq_gym.errors import shown
from mcq_gym.numeric import Flags, Indices

_CELLS_JUDGED = 200  # different ones, from all over the column
_FEW_WORDS = 30  # more different ones are names or remarks, and not categories
_MOST_LEGS = 8  # of a call, on average
_NOTHING = re.compile(r"|-+|#?n/?a|nan|nat|<na>|none|null|\\n|\?")
_NUMBER = re.compile(r"[-+]?(?:\d+|\d{1,3}(?:[.,'’ ]\d{3})+)?(?:[.,]\d*)?(?:e[-+]?\d+)?")
_TIME_OF_DAY = re.compile(
    r"\d+:\d\d?(?::\d\d?)?(?:[.,]\d+)?(?:[ apm.]*(?:utc|gmt)? ?[-+]\d\d?:?\d*)?"
    r"|(?<=\d )\d\d?\.\d\d(?:\.\d\d)?(?:\.\d+)?|(?<=\d{8})[t ]\d{6}|\b\d\d?h\d\d$"
)
_DATE = re.compile(r"\D{0,12}\d{1,4}(?:\D{1,3}\d{1,2}\D{1,3}|\W*[^\W\d]{3,9}\W+|, )\d{1,4}\D{0,12}")
_UNIX_TIME = re.compile(r"[12]\d{9}(?:\d{3})?(?:[.,]\d+)?")
_AMOUNTS = re.compile(r"(?:p(?:\d+d)?t)?(?:\d+(?:[.,]\d+)? ?[dhms][a-z]{0,11} ?)+")


class CellType(enum.Enum):
    EMPTY = "nothing"
    WORD = "words"
    NUMBER = "plain numbers"
    AMOUNT = "lengths of time"
    CLOCK = "times of day"  # or lengths, as 0:01:30 may be either
    DATE = "dates"
    DATED = "dates and times"


def plain(text: str) -> str:
    """Without full-width digits, no-break spaces and typeset minus signs."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-")


def is_blank(text: str) -> bool:
    """Whether it is one of the ways in which programs write that there is no value."""
    return _NOTHING.fullmatch(text.lower()) is not None


def type_of(cell: str) -> CellType:
    text = " ".join(plain(cell[:100]).lower().split())
    if not re.search(r"\d", text):
        return CellType.WORD
    if _NUMBER.fullmatch(text):
        return CellType.NUMBER
    rest, clocks = _TIME_OF_DAY.subn(" ", text)
    if clocks:
        return CellType.DATED if re.search(r"\d\D+\d|\d{5}", rest) else CellType.CLOCK
    if _AMOUNTS.fullmatch(text):
        return CellType.AMOUNT
    return CellType.DATE if _DATE.fullmatch(text) else CellType.WORD


@dataclass(frozen=True, eq=False)
class Column:
    """Row i holds `texts[codes[i]]`, so that each different cell is parsed once."""

    name: str
    place: int
    texts: list[str]
    codes: NDArray[np.intc]

    @classmethod
    def of(cls, name: str, place: int, cells: Iterable[str]) -> "Column":
        seen: dict[str, int] = {}
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells], np.intc)
        return cls(name, place, list(seen), codes)

    def __str__(self) -> str:
        return shown(self.name)

    def where(self, test: Callable[[str], object]) -> Flags:
        return np.array([bool(test(text)) for text in self.texts], bool)[self.codes]

    def counts(self) -> list[int]:
        return np.bincount(self.codes, minlength=len(self.texts)).tolist()

    def only(self, rows: Flags | Indices) -> "Column":
        present, codes = np.unique(self.codes[rows], return_inverse=True)
        texts = [self.texts[code] for code in present]
        return Column(self.name, self.place, texts, codes.astype(np.intc))

    @cached_property
    def examples(self) -> list[str]:
        """Some of its different cells that are not blank."""
        stride = len(self.texts) // _CELLS_JUDGED + 1
        return [text for text in self.texts[::stride] if not is_blank(text)]

    @cached_property
    def cell_type(self) -> CellType:
        types = Counter(map(type_of, self.examples))
        return types.most_common(1)[0][0] if types else CellType.EMPTY

    @property
    def has_few_words(self) -> bool:
        """Whether it sorts the rows into a few categories."""
        return self.cell_type is CellType.WORD and 1 < len(self.examples) <= _FEW_WORDS

    @property
    def repeats_like_ids(self) -> bool:
        """Whether its cells repeat, but not as often as an agent's or a line's would."""
        counts = [
            n for t, n in zip(self.texts, self.counts(), strict=True) if n and not is_blank(t)
        ]
        return len(counts) < sum(counts) <= _MOST_LEGS * len(counts)

    @property
    def may_group_rows(self) -> bool:
        """Whether it may be an id that the legs of a call share, whatever its name."""
        return self.cell_type in (CellType.WORD, CellType.NUMBER) and self.repeats_like_ids

    @property
    def is_dated(self) -> bool:
        """Whether it holds dates and times, in writing or as Unix time."""
        unix = sum(_UNIX_TIME.fullmatch(text) is not None for text in self.examples)
        return self.cell_type is CellType.DATED or unix * 2 > len(self.examples)

    @property
    def is_flag(self) -> bool:
        """Whether it holds only 0 and 1."""
        return self.cell_type is CellType.NUMBER and all(
            re.fullmatch(r"[01](?:[.,]0*)?", text) for text in self.examples
        )
