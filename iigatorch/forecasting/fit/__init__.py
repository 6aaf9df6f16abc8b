"""Fitting a panel. `pipeline` names the steps in order, and each step has a file."""
