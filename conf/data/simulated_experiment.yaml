# A made-up experiment, from scripts/simulate_tables.py.
table: simulated_experiment
target: yield
