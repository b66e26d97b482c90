"""`cqtdiff edit`: a server on loopback, and the page that it serves. Only `server` needs the `edit` extra."""
