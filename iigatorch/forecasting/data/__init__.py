"""From tables to arrays: the panel of histories, what is known of their future, and their common calendar."""
