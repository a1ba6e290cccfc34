"""Monte-Carlo chains, their scheduling, and their storage."""
