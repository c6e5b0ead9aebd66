"""Small synthetic nights, for the demo and the tests."""
