"""An MLP's Jacobian and its linear systems in compiled code, for the CPU."""
