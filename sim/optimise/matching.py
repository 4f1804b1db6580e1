"""The assignment problem, by the Hungarian method. SciPy's would cost its import; a test compares the two."""

import numpy as np

from sim.basics import Array


def best_matching(worth: Array) -> tuple[Array, Array]:
    """Rows (rising) and columns, each used once and as many as possible, with the greatest total `worth`."""
    if worth.shape[0] > worth.shape[1]:
        columns, rows = best_matching(worth.T)
        return np.sort(rows), columns[np.argsort(rows)]
    count, width = worth.shape
    row_price, column_price = np.zeros(count), np.zeros(width + 1)
    owner = np.full(width + 1, -1)  # the last column holds the row that is being placed
    for row in range(count):
        owner[width], column = row, width
        slack, came_from, visited = np.full(width, np.inf), np.zeros(width, int), np.zeros(width + 1, bool)
        while owner[column] >= 0:
            visited[column] = True
            cost = -worth[owner[column]] - row_price[owner[column]] - column_price[:width]
            nearer = ~visited[:width] & (cost < slack)
            slack[nearer], came_from[nearer] = cost[nearer], column
            column = int(np.where(visited[:width], np.inf, slack).argmin())
            step = slack[column]
            row_price[owner[visited]] += step
            column_price[visited] -= step
            slack -= step
        while column != width:
            owner[column], column = owner[came_from[column]], came_from[column]
    columns = np.flatnonzero(owner[:width] >= 0)
    return np.sort(owner[columns]), columns[np.argsort(owner[columns])]
