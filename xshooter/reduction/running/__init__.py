"""From a plan to products: the scheduler, tasks and workers, on cores or a cluster."""
