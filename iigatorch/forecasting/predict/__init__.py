"""From a fitted model to forecasts, their ranges and their explanation."""
