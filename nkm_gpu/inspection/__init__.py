"""All that is learnt from a scan's own data, or from a result's residuals: estimates, and findings."""
