"""Names for the rows of a matrix, so that many signals can go through one filter."""

from typing import Any

from numpy.typing import NDArray


class RowLayout(dict[str, slice]):
    """The rows of each name, one for each of its phases. A name with no rows is left out."""

    def __init__(self, **counts: int) -> None:
        self.size = 0
        for name, count in counts.items():
            if count:
                self[name] = slice(self.size, self.size + count)
            self.size += count

    def views(self, matrix: NDArray[Any]) -> dict[str, NDArray[Any]]:
        """Each name's rows of `matrix`, which may stop short of the last names."""
        return {name: matrix[rows] for name, rows in self.items() if rows.stop <= len(matrix)}
