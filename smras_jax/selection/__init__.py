"""Fresh observations choose among finalists, and value the answer."""
