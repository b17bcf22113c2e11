"""A Ceph pool as a Store. Nothing here is imported unless the pool is `rbd:POOL`."""
