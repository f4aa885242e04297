"""What acts on a field before its transform: tapers, prewhiteners and beams."""
