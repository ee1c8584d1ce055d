"""The numbers and times in the names of files, sheets, groups and columns."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from percnn_jax._data.units import convert
from percnn_jax._errors import InputError
from percnn_jax._readers.record import Axis
from percnn_jax._readers.times.dates import DAY, UNDATED
from percnn_jax._readers.times.written import DURATION, is_time, past_midnight, read_times

_NUMBER = r"\d+(?:[.p]\d+)?(?:e[-+]?\d\d?(?!\d))?"
_CLOCK = r"([01]\d|2[0-3])[-_.:h]?([0-5]\d)(?:[-_.:m]?([0-5]\d)s?(?:[.,_](\d{3}|\d{6})(?!\d))?)?"
_DATE = r"(?:19|20)\d\d[-_.]?(?:0[1-9]|1[0-2])[-_.]?[0-3]\d|\d\d[-_.]\d\d[-_.](?:19|20)\d\d"
_TOKEN = re.compile(
    rf"(?P<date>{_DATE})(?:(?:[T_ -]| at )?(?P<time>{_CLOCK}))?Z?(?!\d)"
    r"|(?P<clock>(?:[01]\d|2[0-3])(?P<mark>[-_.:])[0-5]\d(?:(?P=mark)[0-5]\d|(?<=:\d\d)))(?!\d)"
    rf"|(?P<duration>(?:(?<=[=_])-)?{DURATION}(?:(?<=h)[0-5]\d(?!\d))?"
    r"|(?<![a-z])(?:day|hour|week)[ _]?\d+)"
    rf"|(?P<number>(?:(?<=[=_])-(?=\d))?{_NUMBER})",
    re.I,
)
_CALLED_TIME = re.compile(r"(?<![a-z])(t|time)[ _=]*$", re.I)
_REMARK = re.compile(
    r"(?<![\w ] )(?<!\w)(?:(?:solution|elapsed|sim(?:ulation)?) ?)?(?:t|[Tt]ime|TIME) *"
    r"(?:[(\[](?P<unit>\w+)[)\]])? *[=:][ ,;\t]*(?P<value>[^,;\t\"=]+)"
)


class Name(NamedTuple):
    """A name, as the numbers and times in it and the text around them."""

    texts: tuple[str, ...]
    """One before each token, and one at the end."""
    tokens: tuple[str, ...]

    @classmethod
    def parse(cls, name: str) -> "Name":
        # 0p5 and t=0,5 keep the dot out of a file's name.
        name = re.sub(r"(\d(?=p)|=\d+(?=,))[p,](?=\d)", r"\1.", name)
        found = list(_TOKEN.finditer(name))
        ends = [0, *(end for token in found for end in token.span()), len(name)]
        texts = tuple(name[a:b] for a, b in zip(ends[::2], ends[1::2]))
        return cls(texts, tuple(map(_spelled, found)))


class Stamps(NamedTuple):
    axis: Axis
    sure: bool
    """False for numbers that may merely count the frames."""
    notes: Sequence[str] = ()


def _spelled(token: re.Match[str]) -> str:
    """The token as `read_times` knows it."""
    clock = re.fullmatch(_CLOCK, token["time"] or token["clock"] or "", re.I)
    time = "{}:{}:{}.{}".format(*clock.groups("00")) if clock else ""
    if token["date"]:
        date = re.sub(r"^(\d{4})\D?(\d\d)\D?(\d\d)$", r"\1-\2-\3", token["date"])
        return f"{date.replace('_', '-')} {time}".strip()
    return time or token[0].strip()


def read_stamps(tokens: Sequence[str], before: str, order: str | None = None) -> Stamps:
    """The times that one token of each name stands for. `before` is the text in front of them."""
    if any(map(is_time, tokens)):
        axis, notes = read_times(tokens, order=order, ordered=False)
        if all(re.fullmatch(r"([01]\d|2[0-3])h[0-5]\d\w*", token) for token in tokens):
            seconds = past_midnight(convert(axis.values, axis.unit, "s"), ordered=False)
            if seconds.max() >= DAY:
                axis = Axis(seconds, "s", epoch=UNDATED, clocked=True)
                notes = ["They were read as times of day, past midnight. If not, give --times."]
        return Stamps(axis, True, notes)
    numbers = np.array(tokens, float)
    counting = not (numbers % 1).any() and np.diff(np.unique(numbers)).min(initial=2) == 1
    clocks = [re.fullmatch(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d)", token) for token in tokens]
    called_time = bool(_CALLED_TIME.search(before))
    if all(clocks) and numbers.min() >= 10000 and not counting and not called_time:
        axis, _ = read_times([":".join(c.groups()) for c in clocks if c], ordered=False)
        return Stamps(axis, False, [f"Numbers such as {tokens[0]} were read as times of day."])
    return Stamps(Axis(numbers), called_time and not counting)


def varying_stamps(names: Sequence[Name], order: str | None = None) -> Stamps | None:
    """From the one token that tells the names apart. A time outranks a counter beside it."""
    columns = zip(names[0].texts, zip(*(name.tokens for name in names)))
    found = [read_stamps(own, text, order) for text, own in columns if len(set(own)) == len(names)]
    found = [stamps for stamps in found if len(set(stamps.axis.values)) == len(names)]
    found = [stamps for stamps in found if stamps.sure] or found
    if len(found) == 1 and not found[0].axis.unit:
        # In 14-55 and 15-00, the number that tells the names apart is only the end of a time.
        keys = [[float(t) for t in name.tokens if re.fullmatch(_NUMBER, t)] for name in names]
        ordered = [keys[i] for i in np.argsort(found[0].axis.values)]
        if not found[0].sure and ordered != sorted(keys) and found[0].axis.values.min() >= 0:
            return None
    return found[0] if len(found) == 1 else None


def stamp_in(remark: str) -> str | None:
    """The time in a line such as `# t = 0.5` or `Time (min): 20`."""
    if not (found := _REMARK.search(remark[:200])):
        return None
    value = f"{found['value'].strip()} {found['unit'] or ''}".strip()
    number = re.match(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?!\S)", value)
    return value if is_time(value) else number and number[0]


def labelled_times(labels: Sequence[str]) -> Axis | None:
    """The times in the labels of a stack's frames, if they plainly hold some."""
    names = [Name.parse(label) for label in labels]
    try:
        stamps = varying_stamps(names) if len({name.texts for name in names}) == 1 else None
    except InputError:
        return None
    return stamps.axis if stamps and stamps.sure else None
