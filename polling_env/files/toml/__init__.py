"""System files in TOML."""
