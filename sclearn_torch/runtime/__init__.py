"""What every room needs: devices, blocks of rows, sums across processes, warnings and progress. Internal."""
