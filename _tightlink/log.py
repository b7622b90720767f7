"""The library's log, under the name "tightlink". It is silent until the program gives it a handler."""

import logging

log = logging.getLogger("tightlink")
log.addHandler(logging.NullHandler())
