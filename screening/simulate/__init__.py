"""The simulator: labelled nights, bedrooms and single sensors."""
