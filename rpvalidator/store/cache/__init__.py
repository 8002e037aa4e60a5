"""The cache: fetched files, the state of each repository, and what each point remembers."""
