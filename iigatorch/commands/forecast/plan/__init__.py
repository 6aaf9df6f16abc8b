"""The plan: a forecast with the figures that people have put in its place."""
