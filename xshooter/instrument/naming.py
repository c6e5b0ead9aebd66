"""Arms, dates and target names, as people type them."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, date, datetime
from difflib import get_close_matches

from xshooter.errors import SettingsError
from xshooter.instrument.arms import ARMS

JOINED = "+".join(ARMS)

_MONTHS = "january february march april may june july august september october november december"
_DATE_AND_TIME = re.compile(r"(.*?)(?:(?:(?<=\d)t|[ _])(\d{1,2}:\d\d.*))?", re.DOTALL)
_DASHES = dict.fromkeys((*range(0x2010, 0x2016), 0x2212), "-")


def plain_text(text: str) -> str:
    """Without what pasting brings along: invisible characters, typographic dashes, odd and doubled spaces."""
    text = unicodedata.normalize("NFKC", text).translate(_DASHES)
    return " ".join("".join(letter for letter in text if unicodedata.category(letter) != "Cf").split())


def target_key(name: str) -> str:
    """The same for every spelling of a name: 'EG 274', 'eg274', 'EG_274'. The sign in 'BD-17' is kept."""
    letters = unicodedata.normalize("NFD", plain_text(name).casefold())  # a FITS header has no accents
    return re.sub(r"[ _\u0300-\u036f]|(?<=[a-z]{3})-", "", letters)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message on an unknown word: the nearest of the choices, else all of them."""
    known = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(word.casefold()[:100], known, n=1, cutoff=0.5)
    return f"did you mean {known[nearest[0]]!r}?" if nearest else f"choose from {', '.join(known.values())}"


def parse_arm(text: str, *, joined: bool = False) -> str:
    """'UVB' or 'VIS', from any letter case; with `joined` also 'UVB+VIS'."""
    names = set(re.findall(r"[^\s,;+/&'\"]+", plain_text(str(text)).upper()))
    if len(names) == 1 and names <= set(ARMS):
        return names.pop()
    if joined and names == set(ARMS):
        return JOINED
    hint = "the NIR arm is not covered" if "NIR" in names else suggestion(str(text), [*ARMS, *[JOINED] * joined])
    raise SettingsError(f"unknown arm {text!r}: {hint}")


def parse_date(text: str) -> date | datetime:
    """A date, or a naive datetime in UTC if the text has a time of day. One that can be read two ways is refused."""
    parts = _DATE_AND_TIME.fullmatch(plain_text(text).strip("'\"").lower())
    assert parts  # the pattern takes any text
    try:
        day = _day(parts[1])
        return _moment(day, parts[2]) if parts[2] else day
    except (ValueError, OverflowError) as error:
        raise SettingsError(f"cannot read the date {text!r}: {error}; write it as 2019-08-22") from error


def parse_night(text: str) -> str:
    """A night's name: the date on which it began, as '2019-08-22'."""
    day = parse_date(text)
    if isinstance(day, datetime):
        raise SettingsError(f"{text!r} has a time of day; a night is named by the date on which it begins")
    return day.isoformat()


def _day(text: str) -> date:
    if re.fullmatch(r"\d{8}", text):
        return date.fromisoformat(text)
    words = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    years = [word for word in words[::2] if len(word) == 4 and word.isdigit()]
    if len(words) != 3 or len(years) != 1:
        raise ValueError("it needs a year of four digits, a month and a day")
    year_first = words[0] == years[0]
    month, day = words[1:] if year_first else words[:2]
    if day.isalpha() or (month.isdigit() and not year_first and int(month) > 12):
        month, day = day, month
    elif month.isdigit() and not year_first and int(month) != int(day) <= 12:
        raise ValueError("day and month could be either way round")
    return date(int(years[0]), _month(month), int(day))


def _month(word: str) -> int:
    named = [number for number, name in enumerate(_MONTHS.split(), 1) if len(word) >= 3 and name.startswith(word)]
    if not named and not word.isdigit():
        raise ValueError(f"{word!r} is not a month")
    return named[0] if named else int(word)


def _moment(day: date, time: str) -> datetime:
    time = re.sub(r"^(?=\d:)", "0", re.sub(r" ?(utc|ut|z)$", "", time))
    moment = datetime.fromisoformat(f"{day}T{time}")
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
