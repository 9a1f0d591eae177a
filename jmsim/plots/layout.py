"""What all the plots share."""

from typing import Any


def panels(count: int, width: float, height: float) -> list[Any]:
    import matplotlib.pyplot as plt

    rows = -(-count // 4)  # As few rows as hold four each, filled evenly.
    columns = -(-count // rows)
    size = (width * columns, height * rows)
    _, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for spare in grid.flat[count:]:
        spare.remove()
    return list(grid.flat[:count])
