"""Calibrations: the values of a bench's model, the readings behind them, and their files."""
