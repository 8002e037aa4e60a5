"""RTR and HTTP listeners over the published result."""
