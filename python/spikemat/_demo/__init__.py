"""`spikemat demo`: the Vogels-Abbott benchmark network."""
