"""Times and calendars: what a column of times means, and which days are special."""
