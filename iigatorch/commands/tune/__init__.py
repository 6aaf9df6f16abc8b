"""`iigatorch tune`: a search over any keys of `train`."""
