"""The second stage: from a `Grid` to a `Sheet`, whose columns are numbers, times or text."""
