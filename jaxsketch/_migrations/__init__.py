"""Upgrades of what earlier releases stored. Each runs only when its format is loaded."""
