"""A study from the shell: a TOML file names a program, and what to optimise about it."""
