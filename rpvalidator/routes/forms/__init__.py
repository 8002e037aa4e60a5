"""The text forms in which routes come. Each has a module, and `recognition` chooses among them."""
