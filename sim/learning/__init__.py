"""From readings of patterns to a model of the bench that they were taken on."""
