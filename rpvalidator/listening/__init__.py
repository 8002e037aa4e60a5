"""What the RTR and HTTP listeners share: addresses, the cap on connections, and the log."""
