"""Values that every other package shares. Nothing here reads or writes a file or a socket."""
