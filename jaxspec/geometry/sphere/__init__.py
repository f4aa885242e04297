"""The sphere: maps whose pixels lie on rings of latitude, and whose modes are multipoles."""
