"""Patterns, array gains, loss attribution and estimates from measurements."""
