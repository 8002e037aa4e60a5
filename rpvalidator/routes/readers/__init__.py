"""Reading routes. `opening` tells MRT from text, and `recognition` chooses among the text forms."""
