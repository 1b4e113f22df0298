"""The library: metering recordings and arrays."""
