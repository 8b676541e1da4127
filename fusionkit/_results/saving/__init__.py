"""The saved form of fits and paths. docs/saving.md specifies the format."""
