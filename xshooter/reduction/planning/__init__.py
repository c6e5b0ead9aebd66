"""From headers to a plan: sorting frames, matching calibrations, and the preview."""
