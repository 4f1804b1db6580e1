"""The one model of a bench: what it does to a signal at any frequency, place and turntable angle."""
