"""Where a fit starts: a place's level, static path and direction, searched for without any first guess."""

import numpy as np

from sim.basics import Array, squared
from sim.learning.model import Cells, Readings

_ENTRIES, _TILT_SPREAD = 1 << 21, 4.0


def _linear(fields: Array, measured: Array) -> tuple[Array, Array, Array]:
    """For each column of `fields` (P, T), the level and the static part that fit best, and the error left."""
    mean = fields.mean(0)
    fields = fields - mean
    power = np.maximum(squared(fields).mean(0), 1e-300)
    if np.iscomplexobj(measured):
        level = (measured - measured.mean()) @ fields.conj() / len(fields) / power
        return level, measured.mean() - level * mean, np.var(measured) - squared(level) * power
    # |a·t + b|² is linear in |t|², Re t and Im t. Where t keeps to one axis, the constant gives the rest of b.
    columns = np.stack([np.ones(fields.shape), squared(fields), fields.real, fields.imag], axis=2).swapaxes(0, 1)
    gram = columns.mT @ columns
    gram += np.eye(4) * (1e-6 * gram.diagonal(axis1=1, axis2=2).max(1)[:, None, None])
    constant, square, real, imaginary = np.linalg.solve(gram, (measured**2 @ columns)[..., None])[..., 0].T
    linear = real + 1j * imaginary
    level = np.sqrt(np.maximum(square, np.maximum(squared(linear) / 4 / np.mean(measured**2), 1e-6 / power)))
    static, axis = linear / (2 * level), (fields**2).mean(0) / power
    missing = np.sqrt(np.maximum(constant - squared(static), 0)) * (np.abs(axis) > 0.99)
    static = static + 1j * np.sqrt(axis) * missing
    error = np.mean((np.abs(level * fields + static) - measured[:, None]) ** 2, axis=0)
    return level + 0j, static - level * mean, error


def place_start(cells: Cells, one: Readings, sent: Array, tilted: bool) -> tuple[complex, complex, Array]:
    """The level, the whole static part, and the five terms of the tilt, from the cells' fields `sent` (P, N)."""
    padded = tuple(3 * n if n > 1 and tilted else 1 for n in cells.shape)
    rows = np.arange(len(sent))[:: max(1, len(sent) // max(48, _ENTRIES // 8 // (padded[0] * padded[1])))]
    paths = sent[rows] * one.onward
    if not tilted:
        level, static, _ = _linear(paths.sum(1, keepdims=True), one.measured[rows])
        return level[0], static[0], np.zeros(5, complex)
    turns = (-2 * np.pi * np.fft.fftfreq(p) * (n - 1) / 2 for p, n in zip(padded, cells.shape, strict=True))
    down, across = (part.ravel() for part in np.meshgrid(*turns, indexing="ij"))
    fields = np.fft.fft2(paths.reshape(-1, *cells.shape), padded).reshape(len(rows), -1) * np.exp(-1j * (down + across))
    level, static, error = _linear(fields, one.measured[rows])
    price = np.log1p((down**2 + across**2) / _TILT_SPREAD) * 2
    best = np.argmin(len(rows) / 2 * np.log(np.maximum(error, 1e-6 * np.var(one.measured) + 1e-300)) + price)
    return level[best], static[best], 1j * np.array([across[best], down[best], 0, 0, 0])
