"""`serve`: starts the RTR and HTTP listeners, and keeps a sync running in a child process."""
