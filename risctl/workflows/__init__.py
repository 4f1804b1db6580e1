"""From a bench to settings and images; no board is touched."""
