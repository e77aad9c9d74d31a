"""Tables in text, in workbooks and in TOML."""
