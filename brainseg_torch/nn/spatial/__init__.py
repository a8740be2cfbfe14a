"""What neighbours tell each other."""
