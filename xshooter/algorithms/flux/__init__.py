"""From counts to one calibrated spectrum: the response, transparency and merging."""
