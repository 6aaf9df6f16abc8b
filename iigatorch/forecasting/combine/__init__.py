"""From several models to one forecast: their backtests, their weights, and the width of the ranges."""
