"""The HEADER and TEXT segments of an FCS file.

FlowIO's parser fuses the keywords around an empty value and strips `$` from values, so TEXT is parsed here.
"""

import re
from dataclasses import dataclass

from ..errors import InputError
from ..limits import MOST_KEYWORD_BYTES, MOST_KEYWORDS

HEADER_BYTES = 58
_MAGIC = re.compile(rb"FCS\d\.\d")
_STANDARD_KEYWORD = re.compile(
    r"\$(?:P\d+[A-Z]+|(?:BEGIN|END)(?:DATA|STEXT|ANALYSIS)|BYTEORD|DATATYPE|MODE|NEXTDATA|PAR|TOT|CYT|CYTSN"
    r"|SPILL|SPILLOVER|COMP|TIMESTEP|DATE|BTIM|ETIM|FIL|OP|SRC|SYS|INST|EXP|PROJ|COM)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class DataSet:
    """One data set of an FCS file.

    Attributes:
        origin: What to call the file in messages.
        content: The file's bytes from this data set's HEADER on, from which all its offsets count.
        text_span: The first and last byte of TEXT.
        header_data_span: The first and last byte of DATA, according to the HEADER.
        keywords: The keywords, in upper case, with their values.
        spellings: Each keyword as the file spells it, which matters to flowCore.
    """

    origin: str
    content: memoryview
    text_span: tuple[int, int]
    header_data_span: tuple[int, int]
    keywords: dict[str, str]
    spellings: dict[str, str]

    def number(self, keyword: str, default: float | None = None) -> float:
        """Read a keyword that holds a number from 0 up.

        Args:
            keyword: Its name, in upper case.
            default: The result if it is missing or empty; without one, that is an error.

        Returns:
            The number.
        """
        value = self.keywords.get(keyword, "")
        if not value and default is not None:
            return default
        try:
            number = float(value.replace(",", "."))
        except ValueError:
            number = float("nan")
        if not 0 <= number < float("inf"):
            fault = f"is {value!r}, not a number from 0 up" if value else "is missing"
            raise InputError(f"{self.origin}: the keyword {keyword} {fault}; export the file again")
        return number

    def optional_number(self, keyword: str) -> float:
        """As `number`, but 0 for anything else, such as the `NA` that R writes for an unknown range."""
        try:
            return self.number(keyword, 0)
        except InputError:
            return 0

    def integer(self, keyword: str, default: int | None = None) -> int:
        """As `number`, rounded down to a whole number."""
        return int(self.number(keyword, default))


def is_fcs(content: bytes | memoryview) -> bool:
    """Recognise an FCS file.

    Args:
        content: The file's first six bytes or more.

    Returns:
        Whether they start an FCS HEADER.
    """
    return bool(_MAGIC.match(content[:6]))


def find_data_sets(content: bytes, origin: str) -> tuple[list[DataSet], list[str]]:
    """Follow $NEXTDATA through a file.

    Args:
        content: The whole file.
        origin: What to call it in messages.

    Returns:
        The data sets, and notices.
    """
    data_sets = [_parse_data_set(memoryview(content), origin)]
    while step := data_sets[-1].integer("$NEXTDATA", 0):
        rest = data_sets[-1].content[step:]
        if step < data_sets[-1].text_span[1] or not is_fcs(rest):  # Some instruments point at the end of the file.
            break
        try:
            data_sets.append(_parse_data_set(rest, origin))
        except InputError:
            return data_sets, [f"{origin}: data set {len(data_sets)} is damaged and cannot be read"]
    return data_sets, []


def _parse_data_set(content: memoryview, origin: str) -> DataSet:
    try:
        fields = [int(bytes(content[at : at + 8]).strip(b" \0") or 0) for at in (10, 18, 26, 34)]
    except ValueError:
        raise InputError(f"{origin}: the FCS HEADER is damaged; export the file again") from None
    text_start, text_end, data_start, data_end = fields
    if len(content) < max(HEADER_BYTES, text_end):
        raise InputError(f"{origin}: the file is cut off before its keywords end; copy or export it again")
    if not HEADER_BYTES <= text_start < text_end:
        raise InputError(f"{origin}: the FCS HEADER points at no keywords; export the file again")
    text = _keyword_segment(content[text_start : text_end + 1], origin)
    data_set = DataSet(origin, content, (text_start, text_end), (data_start, data_end), {}, {})
    _add_keywords(data_set, text)

    start, end = data_set.integer("$BEGINSTEXT", 0), data_set.integer("$ENDSTEXT", 0)
    # Partec keeps a zip archive where the supplemental keywords belong.
    if 0 < start < end and content[start : start + 1] == text[:1]:
        _add_keywords(data_set, _keyword_segment(content[start : end + 1], origin))
    return data_set


def _add_keywords(data_set: DataSet, segment: bytes) -> None:
    """Add the keywords of a segment, unless an earlier segment has them."""
    earlier = set(data_set.keywords)
    for keyword, value in parse_keywords(segment).items():
        if keyword.upper() not in earlier:
            data_set.keywords[keyword.upper()], data_set.spellings[keyword.upper()] = value, keyword


def _keyword_segment(content: memoryview, origin: str) -> bytes:
    segment = bytes(content[: MOST_KEYWORD_BYTES + 1])
    # Some instruments pad the segment with its delimiter.
    if len(segment) > MOST_KEYWORD_BYTES or segment.rstrip(segment[:1]).count(segment[:1]) > 2 * MOST_KEYWORDS:
        raise InputError(
            f"{origin}: the keywords are past the limit of {MOST_KEYWORD_BYTES // 10**6} MB or {MOST_KEYWORDS:,} "
            "entries; export the file again without its analysis or workspace"
        )
    return segment


def parse_keywords(segment: bytes) -> dict[str, str]:
    """Split a TEXT segment into keywords and values.

    A doubled delimiter is an escape inside a value, but an empty value straight after a keyword. Standard keywords put
    the parser back in step after a value whose delimiter was not escaped.

    Args:
        segment: The bytes of the segment, starting with its delimiter.

    Returns:
        The values by keyword, as it is spelled.
    """
    delimiter = segment[:1].decode("latin-1")
    pattern = b"([^%b]+)(%b*)" % ((re.escape(segment[:1]),) * 2)
    pieces = [(_decode(word), len(run)) for word, run in re.findall(pattern, segment)]
    pieces.reverse()

    def value_continues() -> bool:
        return bool(pieces) and not _STANDARD_KEYWORD.fullmatch(pieces[-1][0].strip())

    keywords: dict[str, list[str]] = {}
    previous = None
    while pieces:
        word, run = pieces.pop()
        keyword = word.strip()
        if run == 1 and pieces and not value_continues() and previous and not keyword.startswith("$"):
            keywords[previous] += [delimiter, word]
            continue
        value = [delimiter * ((run - 1) // 2)]
        is_open = run % 2 == 1
        while is_open and value_continues():
            word, run = pieces.pop()
            value += [word, delimiter * (run // 2)]
            is_open = run % 2 == 0
        keywords[keyword] = value
        previous = keyword
    return {keyword: "".join(value).replace("\0", " ").strip() for keyword, value in keywords.items()}


def _decode(word: bytes) -> str:
    try:
        return word.decode()
    except UnicodeDecodeError:
        return word.decode("cp1252", errors="replace")
