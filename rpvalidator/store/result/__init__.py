"""Reading the published result and its history."""
