"""The default solver for what has no structure to use: a loss with kinks, a stream, a `prox_loss`."""
