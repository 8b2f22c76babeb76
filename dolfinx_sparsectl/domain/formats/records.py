"""Walking through lists of records whose length depends on their first entries."""

from ...runtime.parallel import Indices


def leading_run(values: Indices, width: int, columns: list[int]) -> Indices:
    """The records of `width` entries at the start of `values` that agree in `columns`.

    The window grows geometrically, so that both long and short runs cost linear time.
    """
    rows = values[: len(values) // width * width].reshape(-1, width)
    window = 16
    while True:
        same = (rows[:window, columns] == rows[:1, columns]).all(axis=1)
        if not same.all():
            return rows[: same.argmin()]
        if window >= len(rows):
            return rows
        window *= 8
