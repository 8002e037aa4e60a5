"""The log of `--verbose`. Each line begins with the repository or trust anchor that it is about.

Values are passed as arguments, so no line is built unless the log is on. Whoever shows the lines
must escape them, because they quote publishers.
"""

import logging

log = logging.getLogger("rpvalidator.fetch")
