"""A scan or a result in, findings out. Nothing here changes either."""
