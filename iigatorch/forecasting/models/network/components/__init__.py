"""The independent parts of the residual, each with its covariance and its prior."""
