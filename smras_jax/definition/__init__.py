"""What a user asks for: the problem, its objective and limits, and the settings."""
