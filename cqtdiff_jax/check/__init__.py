"""`cqtdiff check`: whether the devices that it finds give right results, and how fast."""
