"""Run a command over files: jobs, resuming and outputs."""
