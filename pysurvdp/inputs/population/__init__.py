"""The population in every form: sizes, cells or a census, in memory or on disk."""
