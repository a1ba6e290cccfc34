"""Tables, numbers as text, and progress."""
