"""LM and Bayesian regularisation of an MLP in compiled code, for the CPU."""
