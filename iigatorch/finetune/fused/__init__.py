"""LM and Bayesian regularisation of an MLP in compiled code, for the CPU. Numba is slow to import, so import this late."""
