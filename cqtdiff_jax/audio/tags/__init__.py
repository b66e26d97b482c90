"""Tags, covers and markers: reading them, moving them with cuts, and writing them into another format."""
