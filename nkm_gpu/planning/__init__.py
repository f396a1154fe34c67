"""Geometry and settings in, a frozen plan out: the method, the domain, the parts and their memory."""
