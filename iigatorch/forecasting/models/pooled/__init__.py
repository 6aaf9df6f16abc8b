"""The pooled network: one small network for all series of a table, which gives quantiles for every step ahead.

A sample is a series, an origin and a step. Its inputs and its target are measured from the series' running level at the
origin, in units of its running error, so that what one series teaches holds for all.
"""
