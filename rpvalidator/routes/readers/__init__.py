"""Reading routes. Each form has a module, and `recognition` chooses among the text forms."""
