"""Finding damage in the audio itself."""
