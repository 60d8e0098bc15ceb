"""What was found: rates, verdicts, safe steps, and how the theory fared."""
