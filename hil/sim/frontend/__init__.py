"""The analog front ends: the RHD2132, and any amplifier that an `AmplifierModel` describes."""
