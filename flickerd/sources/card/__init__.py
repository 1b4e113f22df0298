"""The card, through NI-DAQmx."""
