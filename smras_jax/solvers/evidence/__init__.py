"""What SMRAS keeps of its samples and its path, and what is fitted to them once it stops."""
