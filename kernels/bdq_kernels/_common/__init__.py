"""What both backends share, free of JAX: records, statuses, targets and sizes. `bdq` may import these anywhere."""
