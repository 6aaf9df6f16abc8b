"""The fused loss of a population on a GPU."""
