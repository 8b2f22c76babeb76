"""What all optimisers of a field share: the costs, the Woodbury system and the correction."""
