"""`inspect`: the fields of one file, and whether the file is valid."""
