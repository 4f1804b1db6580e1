"""What boards can really do, and the choice of their codes."""
