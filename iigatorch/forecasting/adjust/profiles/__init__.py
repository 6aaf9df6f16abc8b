"""What a young or slow item cannot show by itself, and its group can: the season, and the ramp after a launch."""
