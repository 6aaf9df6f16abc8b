"""The forecast that a series gets from the common movement of the others in its table."""
