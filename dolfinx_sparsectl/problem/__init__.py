"""What the user states, validated once."""
