"""The methods, written once for every device."""
