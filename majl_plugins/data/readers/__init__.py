"""One reader per dataset. Each finds files and returns `Splits`; none loads audio."""
