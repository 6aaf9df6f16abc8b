"""What the drivers do to each history: through their running means, and as its group shows."""
