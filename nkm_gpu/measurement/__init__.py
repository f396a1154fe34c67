"""What a scanner does to the signal of each ray, on any device. chain.py has the order of the effects."""
