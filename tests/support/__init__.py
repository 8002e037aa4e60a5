"""What the tests share: a lab to issue into, real servers, and outside data and programs."""
