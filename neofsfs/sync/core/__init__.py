"""What the other parts of the sync engine share: the network, the scheduler, cached listings and task tools."""
