"""What a board's cells can really do, and the choice of their codes."""
