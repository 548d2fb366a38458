"""What a cell means, however it is spelled."""
