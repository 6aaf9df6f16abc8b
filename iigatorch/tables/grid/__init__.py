"""The first stage: from the bytes of files to a `Grid`, whose named columns have no type yet."""
