"""Users' tables in; spectra out as text."""
