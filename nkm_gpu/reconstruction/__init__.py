"""Plans a reconstruction, and starts and solves each of its parts."""
