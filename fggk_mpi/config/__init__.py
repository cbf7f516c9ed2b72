"""The TOML configuration: its keys, and loading it."""
