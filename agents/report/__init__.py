"""HTML reports of flights and of benchmarks. Each report is a single file that works offline."""
