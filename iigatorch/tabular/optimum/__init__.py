"""The inputs at which a model of rows predicts the best result."""
