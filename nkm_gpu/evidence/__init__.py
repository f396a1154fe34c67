"""What inspections and corrections measure: samples, the outline, opposing rays, noise and weights."""
