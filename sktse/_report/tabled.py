"""maketables' plug-in protocol, by which a model stands beside other packages' in one table."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .._storage import record


@record("table column")
@dataclass(frozen=True)
class Column:
    frame: pd.DataFrame  # b, se, p, ci95l and ci95u, by term
    outcome: str
    absorbed: list[str] = field(default_factory=list)
    statistics: dict[str, Any] = field(default_factory=dict)  # by maketables' keys
    title: str = ""


class Tabled:
    def _table_column(self) -> Column:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        frame = self._table_column().frame.rename(index={"intercept": "Intercept"})
        return frame.assign(t=frame["b"] / frame["se"]).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._table_column().outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        # maketables splits this at each plus sign.
        names = (
            " ".join(name.replace("+", " plus ").split()) if "+" in name else name
            for name in self._table_column().absorbed
        )
        return "+".join(names) or None

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in ("N", "fstat_1st") if key in self._table_column().statistics]

    def __maketables_stat__(self, key: str) -> Any:
        return self._table_column().statistics.get(key)
