"""`Forecaster`: `data` makes a panel of a table, `fit` fits one of the `models`, `predict` and `totals` answer."""
