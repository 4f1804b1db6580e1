"""Analysers, power sensors and turntables, driven by command sets that are data."""
