"""What a peer does for whoever asks: admit them, give them a turn, and send and time their packets."""
