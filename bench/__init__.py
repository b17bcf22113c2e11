"""The benchmark suite: Bassline beside what people would use instead. See docs/performance.md."""
