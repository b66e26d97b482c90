"""The editor's project: its gaps, takes and choices, and their replay. None of it needs the `edit` extra."""
