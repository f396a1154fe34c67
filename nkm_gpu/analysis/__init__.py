"""What is read from a result: derived maps, changes of basis, and regions."""
