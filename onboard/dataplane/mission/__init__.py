"""The data plane of a mission of hours, in which strips wait in storage and follow their itineraries."""
