"""The command `report`, the answer for Nagios, and the templates that the web pages share."""
