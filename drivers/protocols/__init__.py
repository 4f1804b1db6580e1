"""The protocols that boards speak."""
