"""Speed, memory and quality, measured beside the peers. See docs/methods/performance.md."""
