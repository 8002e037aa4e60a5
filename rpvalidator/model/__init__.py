"""Values that every other package shares. Nothing here touches the outside world."""
