"""Our files, and other people's."""
