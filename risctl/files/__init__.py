"""The files that users keep beside a bench: settings, images, patterns, readings and the logbook."""
