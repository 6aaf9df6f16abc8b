"""Taking out of a history what a model should not learn from: calendar effects, outliers and level shifts."""
