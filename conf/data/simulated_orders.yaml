# Made-up orders of four products, from scripts/simulate_tables.py.
table: simulated_orders
