"""Whole generations on a GPU. The algorithms' own classes are their definitions."""
