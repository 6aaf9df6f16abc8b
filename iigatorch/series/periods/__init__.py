"""The last stage: from the rows that count to a `LongTable`, with one row for each series and period."""
