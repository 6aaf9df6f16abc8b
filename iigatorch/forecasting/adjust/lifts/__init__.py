"""What holidays, dates and events do to each history."""
