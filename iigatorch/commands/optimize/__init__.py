"""`iigatorch optimize`."""
