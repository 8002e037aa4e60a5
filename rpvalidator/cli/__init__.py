"""The command line: read arguments, call one function, print. A module for each command."""
