"""The cells of a table, whatever file they came from."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from percnn_jax._errors import InputError
from percnn_jax._readers.names import lookup, split_unit
from percnn_jax._readers.options import Options
from percnn_jax._readers.roles import guess_role, role_of, suits
from percnn_jax._readers.tables.headings import is_located
from percnn_jax._readers.tables.numbers import Numbers, decimal_mark, is_text, to_numbers

NO_ROWS = "The table has no rows below its header. Save the measurements again."
_LAYER = re.compile(r"(\d+(?:\.\d+)?) ?[-–] ?(\d+(?:\.\d+)?) ?([µumcd]?m|)")
NAMELESS = "Unnamed: "  # Then the column's number, as pandas writes it too.
_SUMMARY = re.compile(
    r"((grand )?totals?|sum|mean|average|min(imum)?|max(imum)?|sd|std\w*):?", re.I
)


@dataclass(frozen=True)
class Sheet:
    cells: pd.DataFrame
    """Indexed by line number. A column holds numbers, text or both."""
    header: Sequence[str] | None
    remarks: Mapping[int, str] = field(default_factory=dict)
    """The lines above and between the rows, by their numbers."""
    delimiter: str = ""
    notes: tuple[str, ...] = ()
    united: bool = False
    """Whether the rows unite several clocks, of which only those of the fields count."""


def _numbered_repeats(names: Sequence[str]) -> dict[str, str]:
    """`Temp#1` and `Temp#2`, for a logger that calls each of its probes `Temp`."""
    counts, seen, repeats = Counter(names), Counter[str](), {}
    for name in (name for name in names if counts[name] > 1):
        if role_of(name) or is_located(name):
            raise InputError(f"Several columns are called {name!r}. Name each one with --columns.")
        plain, unit = split_unit(name)
        seen[plain] += 1
        repeats[f"{plain}#{seen[plain]}" + f" ({unit})" * bool(unit)] = name
    return repeats


class Table:
    """A sheet with a name for each column, whose numbers are parsed when they are asked for."""

    def __init__(self, sheet: Sheet, header: Sequence[str], options: Options) -> None:
        if len(header) != (count := sheet.cells.shape[1]):
            raise InputError(
                f"--columns has {len(header)} names for {count} columns. Give one each."
            )
        self.remarks, self.notes = sheet.remarks, list(sheet.notes)
        if count := sum(bool(re.search(r"\w", text)) for text in sheet.remarks.values()):
            self.notes.append(
                f"{count} line(s) of remarks were read only for times and units of length."
            )
        names = [name or f"{NAMELESS}{i}" for i, name in enumerate(header)]
        self.repeated = _numbered_repeats(names)
        """The heading of each column that had to be given a number."""
        numbered, shared = iter(self.repeated), set(self.repeated.values())
        names = [next(numbered) if name in shared else name for name in names]
        cells = sheet.cells.set_axis(names, axis=1).dropna(how="all")
        cells = cells.loc[:, [bool(name) for name in header] | cells.notna().any().to_numpy()]
        while not cells.empty and _SUMMARY.fullmatch(last := str(cells.iloc[-1, 0]).strip()):
            if cells.iloc[:, 0].eq(last).sum() > 1:
                break
            cells = cells.iloc[:-1]
            self.notes.append(f"The closing line {last!r} was passed over.")
        if cells.empty:
            raise InputError(NO_ROWS)
        self.cells, self.names = cells, list(cells.columns)
        for name in self.names:
            if suits(name, "xz"):
                self._to_middles(name)
        self.used: set[str] = set()
        self._missing, self._parsed = options.missing, dict[str, Numbers]()

        # Columns that weren't asked for have no say in how numbers are written.
        named = (*options.field_parts(self.names), *options.named.values())
        asked = {lookup(name, self.names) for name in named}
        every = not options.fields or None in asked
        judged = (cells[name] for name in self.names if every or name in asked or guess_role(name))
        self.mark, notes = options.decimal, list[str]()
        if not self.mark:
            self.mark, notes = decimal_mark(judged, sheet.delimiter)
        self.notes += notes

    def _to_middles(self, name: str) -> None:
        """Layers such as `0-20` or `0-20 cm`, which must be all that the column holds."""
        if not self.mostly(name, _LAYER.fullmatch):
            return
        cells = self.cells[name].dropna().astype(str).str.strip()
        ends = cells.str.extract(f"^{_LAYER.pattern}$")
        low, high = ends[0].astype(float), ends[1].astype(float)
        if (low < high).all():
            middles = ((low + high) / 2).astype(str) + ends[2]
            self.cells = self.cells.assign(**{name: middles if any(ends[2]) else (low + high) / 2})
            self.notes.append(f"Ranges such as {cells.iloc[0]!r} lie at their middles.")

    def numbers(self, name: str) -> Numbers:
        if name not in self._parsed:
            self._parsed[name] = to_numbers(self.cells[name], self.mark, self._missing)
        return self._parsed[name]

    def distinct(self, *names: str) -> pd.DataFrame:
        """The different rows that these columns have, where none is blank."""
        return self.cells[list(names)].dropna().drop_duplicates()

    def count(self, *names: str) -> int:
        return len(self.distinct(*names)) if names else 0

    def mostly(self, name: str, test: Callable[[str], object]) -> bool:
        """Whether a column holds text, and most of its first cells pass the test."""
        if not is_text(self.cells[name]):
            return False
        sample = [str(cell).strip() for cell in self.cells[name].dropna().iloc[:20]]
        return 2 * sum(bool(test(cell)) for cell in sample) > len(sample)

    def fill_down(self, name: str) -> None:
        """A label that is written only where it changes, as in merged cells, holds below too."""
        blank = self.cells[name].isna()
        runs = (blank & ~blank.shift(fill_value=False)).sum()
        if blank.mean() >= 0.5 and runs >= 0.5 * (~blank).sum():
            self.cells = self.cells.assign(**{name: self.cells[name].ffill()})
            self._parsed.pop(name, None)
            self.notes.append(f"Blank cells of {name!r} repeat the one above.")

    def bad_cell(self, name: str, row: int, remedy: str) -> InputError:
        cell = self.cells[name].iloc[row]
        content = "no value" if pd.isna(cell) else repr(str(cell)[:40])
        return InputError(
            f"Line {self.cells.index[row]} has {content} in the column {name!r}. {remedy}"
        )
