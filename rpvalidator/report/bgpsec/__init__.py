"""Files of BGP messages: reading them, and the records of what they hold and how they verify."""
