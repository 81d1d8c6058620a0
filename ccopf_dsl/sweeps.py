"""One study for each value of a parameter."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

from ccopf_dsl.errors import InputError
from ccopf_dsl.study import Result, Study

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


def sweep(study_at: Callable[[T], Study], values: Iterable[T], **options: Any) -> "pd.DataFrame":
    """Solves `study_at(value)` for each value in turn, starting from the last dispatch found. `options` go to `solve`.

    The table has a row of key figures for each value, any `risk`, and the whole `result`.
    After Ctrl-C it ends at that value.
    """
    import pandas as pd

    from ccopf_dsl.present.comparison import key_figures

    if not callable(study_at) or not isinstance(values, Iterable) or not (values := list(values)):
        example = "sweep(lambda x: Study(grid.with_load_scaled(x)), [0.9, 1.0, 1.1])"
        raise InputError(f"sweep: give a function from a value to a study, and some values, as in {example}")
    results: list[Result] = []
    start = options.pop("start", None)
    for value in values:
        if not isinstance(study := study_at(value), Study):
            raise InputError(f"sweep: for {value!r} the function gave a {type(study).__name__}; return a Study")
        results.append(result := study.solve(start=start, **options))
        if result.stopped == "interrupted":
            break
        start = result if result.status in ("secure", "insecure") else start
    rows = [{"status": str(one.status), **key_figures(one), "seconds": one.seconds, "result": one} for one in results]
    rows = [row | ({"risk": one.risk.probability} if one.risk else {}) for row, one in zip(rows, results, strict=True)]
    return pd.DataFrame(rows, index=pd.Index(values[: len(rows)], name="value", tupleize_cols=False))
