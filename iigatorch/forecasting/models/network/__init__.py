"""The network model, for weeks and longer periods. Its cost grows with the cube of the history.

Each member of an ensemble is a regression network with a Gaussian-process residual:

    g(yₜ) = network(driversₜ) + rₜ,    r ~ N(0, σ²·K)

where g is the identity or the logarithm, and K is a sum of components. docs/forecast-model.md has the equations.
"""
