"""From measured gaps to verdicts about the long run. Nothing here may use the theory that they test."""
