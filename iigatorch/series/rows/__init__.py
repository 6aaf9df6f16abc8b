"""The third stage: from a `Sheet` of any shape to the rows that count, with an account of the others."""
