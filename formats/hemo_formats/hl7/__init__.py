"""HL7 v2: messages, MLLP frames, what monitors report, and what is sent back."""
