"""A tidy table, as a DataFrame or as CSV text."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from ccopf_dsl.present.layout import plain

if TYPE_CHECKING:
    import pandas as pd

_UNITS = {
    "p.u.": "vm vm_min vm_max total_violation largest_vm_move per_unit tolerance",
    "degrees": "va angle",
    "MW": "p p_min p_max p_load p_from p_to lost_load lost_generation largest_p_move shed shed_load load_change "
    "redispatch restored_load excess_p shortfall",
    "MVAr": "q q_min q_max q_load q_from q_to excess_q",
    "MVA": "rating overload",
    "%": "loading worst_loading",
    "$/h": "cost bound plain_cost price_of_security price_of_uncertainty objective continuous_objective penalty",
    "$/MWh": "price",
    "$/MVArh": "q_price",
    "$/h per unit": "shadow_price",
}
UNIT_OF = {name: unit for unit, names in _UNITS.items() for name in names.split()}


class Rows(NamedTuple):
    columns: Sequence[str]
    rows: Iterable[Sequence[Any]]

    def frame(self) -> "pd.DataFrame":
        import pandas as pd

        # Ids keep their type where some are missing, which pandas would otherwise turn into floats.
        frame = pd.DataFrame(list(self.rows), columns=list(self.columns), dtype=object)
        numeric = {name: float for name in self.columns if name in UNIT_OF}
        ids = [name for name in self.columns if name.endswith(("_bus", "_generator"))]
        return frame.astype(numeric).infer_objects().assign(**{name: frame[name] for name in ids})


def headings(table: Rows, units: Mapping[str, str]) -> list[str]:
    return [f"{name} ({units[name]})" if name in units else name for name in table.columns]


def csv_text(table: Rows, units: Mapping[str, str]) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_text, headings(table, units)))
    writer.writerows(map(_cell, row) for row in table.rows)
    text = stream.getvalue()
    # Excel needs the byte-order mark to read accents, and other programs are better off without one.
    return text if text.isascii() else f"\ufeff{text}"


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return value + 0.0 if value - value == 0 else ""  # No value and no limit are both an empty cell.
    if isinstance(value, tuple):
        return _text(" ".join(map(str, value)))
    return _text(value) if isinstance(value, str) else value


@lru_cache(maxsize=65_536)
def _text(text: str) -> str:
    """An apostrophe keeps a spreadsheet from reading a name as a formula."""
    return f"'{plain(text)}" if text.lstrip().startswith(tuple("=+-@")) else plain(text)
