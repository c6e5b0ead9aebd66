"""Arms, dates and target names, as people type them."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, date, datetime
from difflib import get_close_matches
from fnmatch import fnmatchcase

from xshooter.errors import SettingsError
from xshooter.instrument.arms import ARMS, JOINED_ARMS, joined_name

JOINED = tuple(map(joined_name, JOINED_ARMS))

_MONTHS = "january february march april may june july august september october november december"
_DATE_AND_TIME = re.compile(r"(.*?)(?:(?:(?<=\d)t|[ _])(\d{1,2}:\d\d.*))?", re.DOTALL)
_DASHES = dict.fromkeys((*range(0x2010, 0x2016), 0x2212), "-")
# A hyphen is a sign where a declination follows: after a Durchmusterung (BD-17), a right ascension (J0437-47), a
# galactic longitude (G12.8-0.2), or a wildcard that may stand for one of these.
_SIGN_OR_GAP = re.compile(r"(\b(?:bd|cd|sd|sk) ?|\d{4} ?|\.\d+ ?|[*?])- ?(?=[\d*?])|[ -]")
_NUMBERED = re.compile(r"(ngc|ic|ugc|hd|hr|hip|tyc|ltt|sn|grb)[ -]*\d")  # catalogues whose numbers are no positions
_SUGGESTED = 3
FILE_ENDINGS = re.compile(r"(\.(fits?|fts|fz|z|gz|bz2|xz))+$", re.IGNORECASE)


def plain_text(text: str) -> str:
    """Without what pasting brings along: invisible characters, typographic dashes, odd and doubled spaces."""
    text = unicodedata.normalize("NFKC", text).translate(_DASHES)
    return " ".join("".join(letter for letter in text if unicodedata.category(letter) != "Cf").split())


def frame_key(name: str) -> str:
    """A raw frame's name as names are compared: whatever its packing, and whatever stands for its colons."""
    return re.sub(r"[:_-]", "_", FILE_ENDINGS.sub("", plain_text(name))).casefold()


def target_key(name: str) -> str:
    """The same for every spelling of a name: 'EX Lup', 'exlup', 'EX_Lup', 'EX-Lup'. The sign in 'BD-17' is kept."""
    letters = unicodedata.normalize("NFD", plain_text(name).casefold())  # a FITS header has no accents
    words = re.sub(r"[\u0300-\u036f]", "", letters).replace("_", " ")
    signed = not _NUMBERED.match(words)
    return _SIGN_OR_GAP.sub(lambda gap: (gap[1] or "").strip() + "-" * (signed and bool(gap[1])), words)


def name_patterns(name: str) -> tuple[str, str] | None:
    """If a name has wildcards: shell patterns for a target's key and for its name in lower case. Either may match."""
    if not {"*", "?"} & set(plain_text(name)):
        return None
    return target_key(name).replace("[", "[[]"), plain_text(name).lower().replace("[", "[[]")


def name_matches(asked: str, target: str) -> bool:
    """Whether a name or a pattern that was typed means this target."""
    if patterns := name_patterns(asked):
        return fnmatchcase(target_key(target), patterns[0]) or fnmatchcase(target.lower(), patterns[1])
    return target_key(asked) == target_key(target)


def nearest_targets(name: str, targets: Iterable[str]) -> str:
    """The end of a message on a name that matches no target: those that contain it or look like it, else a few."""
    known = {target_key(target): target for target in sorted(targets) if target}
    key = re.sub(r"[*?]", "", target_key(name))[:100]
    holding = sorted((other for other in known if key and (key in other or other in key)), key=len)
    if nearest := list(dict.fromkeys([*get_close_matches(key, known, cutoff=0.7), *holding]))[:_SUGGESTED]:
        return f"did you mean {' or '.join(repr(known[other]) for other in nearest)}?"
    listed = [repr(known[other]) for other in get_close_matches(key, known, n=_SUGGESTED, cutoff=0.0)]
    return f"the nearest names are {', '.join(listed)}" if listed else "no target has a name"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message on an unknown word: the nearest of the choices, else all of them."""
    known = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(word.casefold()[:100], known, n=1, cutoff=0.5)
    return f"did you mean {known[nearest[0]]!r}?" if nearest else f"choose from {', '.join(known.values())}"


def parse_arm(text: str, *, joined: bool = False) -> str:
    """'UVB', 'VIS' or 'NIR', from any letter case; with `joined` also 'UVB+VIS' and 'UVB+VIS+NIR'."""
    names = set(re.findall(r"[^\s,;+/&'\"]+", plain_text(str(text)).upper()))
    if len(names) == 1 and names <= set(ARMS):
        return names.pop()
    if joined and names <= set(ARMS) and joined_name(names) in JOINED:
        return joined_name(names)
    raise SettingsError(f"unknown arm {text!r}: {suggestion(str(text), [*ARMS, *JOINED * joined])}")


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
