"""The modelled battery and temperature of a satellite in flight."""
