"""Names of series that differ only in case or spacing."""

from collections import Counter

import numpy as np
import pandas as pd
from jaxtyping import Int

from iigatorch.core.errors import listing, note
from iigatorch.series.keys import Key
from iigatorch.tables.columns import folded


def with_one_spelling(
    owners: Int[np.ndarray, " rows"], keys: list[Key], times: pd.Series | None
) -> tuple[Int[np.ndarray, " rows"], list[Key]]:
    """Each name becomes its commonest spelling. Given the `times` of a table with one row for each period, spellings
    that share a period are different things, and stay apart."""
    rows, usual, counts = (
        np.bincount(owners, minlength=len(keys)),
        dict[tuple[int, str], str](),
        Counter[tuple[int, str]](),
    )
    for key, count in zip(keys, rows.tolist(), strict=True):
        counts.update({(place, name): count for place, name in enumerate(key) if isinstance(name, str)})
    respelt = {
        (place, name): usual.setdefault((place, folded(name)), name) for (place, name), _ in counts.most_common()
    }
    if len(usual) == len(respelt):
        return owners, keys

    def merged() -> tuple[np.ndarray, list[Key]]:
        new = (tuple(respelt.get((place, str(name)), name) for place, name in enumerate(key)) for key in keys)
        codes, distinct = pd.factorize(pd.Series(list(new)))
        return codes[owners], distinct.tolist()

    if times is not None:
        periods = pd.DataFrame({"new": merged()[0], "time": times.array, "old": owners}).drop_duplicates()
        clashing = periods["old"][periods.duplicated(["new", "time"], keep=False)].unique()
        apart = {(place, folded(name)) for owner in clashing for place, name in enumerate(keys[owner])}
        respelt = {(place, name): to for (place, name), to in respelt.items() if (place, folded(name)) not in apart}
    if changes := [f'"{name}" as "{to}"' for (_, name), to in respelt.items() if name != to]:
        note(f"Names that differ only in case or spacing are one series: {listing(changes, 4)}.")
    return merged()
